//! JSON arrays and JSON lines. A first reading of all files finds the shape of the rows, and a second
//! makes the arrays.

mod shape;
mod tape;

use arrow::array::AsArray;
use arrow::datatypes::Field;
use knapdb_index::Workers;

use self::shape::{MAX_KEYS, Recipe, Shape};
use self::tape::{Framing, Kind, Tape};
use crate::Error;
use crate::combine::{Batch, Contents};
use crate::error::Cause;
use crate::input::{Input, Share};
use crate::job::Job;
use crate::text::{self, Chunk, Cutting, Fault, Text};

/// The one column of an array whose items are not objects.
const VALUE_COLUMN: &str = "value";

struct Surveyed<'a> {
    text: Text<'a>,
    framing: Framing,
    chunks: Vec<Chunk>,
}

impl AsRef<Input> for Surveyed<'_> {
    fn as_ref(&self) -> &Input {
        self.text.input
    }
}

pub(crate) fn read<'a>(inputs: &[&'a Input], job: &'a Job) -> Result<Vec<Contents<'a>>, Error> {
    let Some(first) = inputs.first() else { return Ok(Vec::new()) };
    let (mut files, mut rows, mut has_objects) = (Vec::new(), Shape::default(), false);
    for (file, shape) in job.each_file(inputs, |input, workers| survey(input, job, workers))? {
        has_objects |= shape.is_only(Kind::Object);
        rows.add(shape);
        if has_objects && !rows.is_only(Kind::Object) {
            return Err(Error::of_file(
                &file.text.input.path,
                "some of the files hold objects, and some do not",
            ));
        }
        if rows.is_map {
            let cause = format!("its rows have more than {MAX_KEYS} different keys");
            return Err(Error::of_file(&file.text.input.path, cause));
        }
        files.push(file);
    }
    if rows.is_empty() || (has_objects && rows.members.entries.is_empty()) {
        return Err(Error::of_file(&first.path, "it holds no values, and so has no columns"));
    }
    let plan = rows.plan(if has_objects { "" } else { VALUE_COLUMN }, job);
    let fields = match &plan {
        Recipe::Struct(fields, _) => fields.iter().map(|field| (**field).clone()).collect(),
        other => vec![Field::new(VALUE_COLUMN, other.data_type(), true)],
    };
    job.each_file(&files, |file, workers| {
        let batches = file.text.read_again(&file.chunks, Share::Half, workers, |(): &mut (), at, text| {
            let tape = Tape::parse(text, file.framing, file.chunks[at].is_last)?;
            let array = plan.array(&tape, &tape.rows, job.options)?;
            let arrays =
                array.as_struct_opt().map(|rows| rows.columns().to_vec()).unwrap_or_else(|| vec![array]);
            Ok(Batch { rows: tape.rows.len(), arrays })
        });
        let batches = batches.map_err(|fault| file.text.explain(fault))?;
        Ok(Contents { path: &file.text.input.path, fields: fields.clone(), batches })
    })
}

fn survey<'a>(input: &'a Input, job: &'a Job, workers: &Workers) -> Result<(Surveyed<'a>, Shape), Cause> {
    let mut text = Text::of(input, job);
    let (framing, surveyed) = text.first_reading(|text| {
        let skipped = job.options.skip.map_or(Ok(0), |lines| text.skip_lines(lines))?;
        let head = text.head(skipped)?;
        if head.is_whole && head.text.trim_ascii().is_empty() {
            return Err("the file is empty".into());
        }
        let (framing, rows) = match head.text.trim_ascii_start().strip_prefix('[') {
            Some(rows) => (Framing::Array, rows),
            None => (Framing::Lines, &*head.text),
        };
        let wants_objects = framing == Framing::Lines || rows.trim_ascii_start().starts_with('{');
        let sample = &rows[..framing.last_row_end(rows.as_bytes()).unwrap_or(0)];
        let sample_rows = Tape::parse(sample, framing, false).map_or(0, |tape| tape.rows.len());
        let cutting = Cutting {
            end: u64::MAX,
            start: skipped + (head.text.len() - rows.len()) as u64,
            chunk_bytes: text::chunk_bytes(rows.len(), sample_rows, job.options),
            share: Share::Half,
            boundary: &|bytes| framing.last_row_end(bytes),
        };
        let surveyed = text.cut(&cutting, workers, |(): &mut (), chunk, text| {
            let tape = Tape::parse(text, framing, chunk.is_last)?;
            match tape
                .rows
                .iter()
                .find(|&&row| wants_objects && !matches!(tape.kind(row), Kind::Object | Kind::Null))
            {
                Some(&row) => Err(Fault::at(tape.offset(row), "", " has a row that is not an object")),
                None => Ok((chunk, Shape::of(&tape, &tape.rows, job.options)?)),
            }
        });
        Ok((framing, surveyed?))
    })?;
    let (mut rows, chunks) = (Shape::default(), surveyed.iter().map(|(chunk, _)| *chunk).collect());
    surveyed.into_iter().for_each(|(_, shape)| rows.add(shape));
    Ok((Surveyed { text, framing, chunks }, rows))
}
