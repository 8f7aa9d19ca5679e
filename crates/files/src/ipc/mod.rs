//! Arrow's file and stream formats.

mod lengths;

use std::fs::File;
use std::io::{self, BufReader, Cursor, Read, Seek, SeekFrom};

use arrow::ipc::reader::{FileReader, StreamReader};
use knapdb_index::Workers;

use self::lengths::Lengths;
use crate::combine::{Batch, Contents};
use crate::error::Cause;
use crate::input::Input;
use crate::job::Job;

pub(crate) fn read<'a>(input: &'a Input, job: &Job, workers: &Workers) -> Result<Contents<'a>, Cause> {
    if input.is_compressed() {
        let bytes = input.whole(job)?;
        read_from(input, || Ok(Cursor::new(bytes.clone())), job, workers)
    } else {
        read_from(input, || File::open(&input.path).map(BufReader::new), job, workers)
    }
}

fn read_from<'a, R: Read + Seek>(
    input: &'a Input,
    open: impl Fn() -> io::Result<R> + Sync,
    job: &Job,
    workers: &Workers,
) -> Result<Contents<'a>, Cause> {
    match input.start[..] {
        [b'A', b'R', b'R', b'O', b'W', b'1', ..] => read_file(input, open, job, workers),
        [0xFF, 0xFF, 0xFF, 0xFF, ..] => read_stream(input, open()?, job),
        _ => Err("it does not start as an Arrow file does".into()),
    }
}

/// Reads a run of batches on each thread.
fn read_file<'a, R: Read + Seek>(
    input: &'a Input,
    open: impl Fn() -> io::Result<R> + Sync,
    job: &Job,
    workers: &Workers,
) -> Result<Contents<'a>, Cause> {
    Lengths::of(open()?)?.check_file().map_err(damaged)?;
    let reader = || FileReader::try_new(open()?, None).map_err(damaged);
    let (schema, count) = reader().map(|reader| (reader.schema(), reader.num_batches()))?;
    let run = count.div_ceil(workers.threads()).max(1);
    let starts: Vec<_> = (0..count).step_by(run).collect();
    let runs = workers.map(workers.threads(), &starts, |&start| {
        let (mut reader, mut batches) = (reader()?, Vec::new());
        reader.set_index(start)?;
        for _ in start..count.min(start + run) {
            let batch = reader.next().ok_or_else(|| damaged("a batch is missing"))?;
            batches.push(Batch::from(batch.map_err(damaged)?));
            job.advance(input.bytes / count as u64)?;
        }
        Ok(batches)
    });
    let runs = runs.into_iter().collect::<Result<Vec<_>, Cause>>()?;
    Ok(Contents::typed(&input.path, &schema, runs.into_iter().flatten().collect()))
}

fn read_stream<'a>(input: &'a Input, mut stream: impl Read + Seek, job: &Job) -> Result<Contents<'a>, Cause> {
    Lengths::of(&mut stream)?.check_stream().map_err(damaged)?;
    let all_bytes = stream.seek(SeekFrom::End(0))?;
    stream.rewind()?;
    let (mut reader, mut batches) = (StreamReader::try_new(stream, None).map_err(damaged)?, Vec::new());
    let mut reported = 0;
    while let Some(batch) = reader.next() {
        batches.push(batch.map_err(damaged)?.into());
        let done =
            (reader.get_mut().stream_position()? as f64 / all_bytes as f64 * input.bytes as f64) as u64;
        job.advance(done - std::mem::replace(&mut reported, done))?;
    }
    Ok(Contents::typed(&input.path, &reader.schema(), batches))
}

fn damaged(cause: impl std::fmt::Display) -> Cause {
    format!("it is cut short or damaged ({cause})").into()
}
