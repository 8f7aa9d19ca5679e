//! Delimited text. All files are read into drafts, and then each column gets one type across them.

mod boundary;
mod dialect;
mod fields;
mod file;
mod header;
mod layout;
mod notes;
mod retry;
mod sample;
mod spaces;
mod unusual;

use self::file::Drafted;
use crate::Error;
use crate::combine::Contents;
use crate::input::Input;
use crate::job::Job;
use crate::names::Union;
use crate::types::{self, Verdict};

/// A file, with the verdict on each of its columns and its own number among that verdict's files.
struct Decided<'a, 'b> {
    file: &'b Drafted<'a>,
    verdicts: Vec<(&'b Verdict, usize)>,
}

impl AsRef<Input> for Decided<'_, '_> {
    fn as_ref(&self) -> &Input {
        self.file.input()
    }
}

/// `text_columns` hold text in files of other formats, and so are kept as they are written.
pub(crate) fn read<'a>(
    inputs: &[&'a Input],
    text_columns: &[String],
    job: &'a Job,
) -> Result<Vec<Contents<'a>>, Error> {
    let files = job.each_file(inputs, |input, workers| Drafted::read(input, text_columns, job, workers))?;
    let (mut union, mut columns, mut places) = (Union::default(), Vec::<Vec<_>>::new(), Vec::new());
    for file in &files {
        let own = union.add(file.names.iter().map(String::as_str));
        columns.resize(union.names.len(), Vec::new());
        let enter = |(place, evidence): (usize, _)| {
            columns[place].push((evidence, file.habits));
            (place, columns[place].len() - 1)
        };
        places.push(own.into_iter().zip(&file.evidence).map(enter).collect::<Vec<_>>());
    }
    let verdicts: Vec<_> =
        union.names.iter().zip(&columns).map(|(name, files)| types::decide(name, files, job)).collect();
    let decided = files.iter().zip(places).map(|(file, places)| Decided {
        file,
        verdicts: places.into_iter().map(|(place, number)| (&verdicts[place], number)).collect(),
    });
    job.each_file(&decided.collect::<Vec<_>>(), |decided, workers| {
        decided.file.finish(&decided.verdicts, job, workers)
    })
}
