//! Arrow's file and stream formats.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};

use datafusion::arrow::ipc::reader::{FileReader, StreamReader};

use super::{Cause, Contents, Counted, Load};

const END_OF_STREAM: [u8; 8] = [0xFF, 0xFF, 0xFF, 0xFF, 0, 0, 0, 0];

pub(super) fn read_file(file: File, load: &Load) -> Result<Contents, Cause> {
    let reader = FileReader::try_new_buffered(Counted { file: &file, load, passes: 1 }, None)
        .map_err(|cause| format!("it is cut short or damaged ({cause})"))?;
    Ok((reader.schema(), reader.collect::<Result<_, _>>()?))
}

pub(super) fn read_stream(mut file: File, load: &Load) -> Result<Contents, Cause> {
    // Arrow's reader takes a stream that stops between two batches for a whole one.
    let mut end = [0; END_OF_STREAM.len()];
    if file.seek(SeekFrom::End(-(end.len() as i64))).and_then(|_| file.read_exact(&mut end)).is_err()
        || end != END_OF_STREAM
    {
        return Err("it is cut short: the Arrow stream has no end marker".into());
    }
    file.rewind()?;
    let reader = StreamReader::try_new_buffered(Counted { file: &file, load, passes: 1 }, None)?;
    Ok((reader.schema(), reader.collect::<Result<_, _>>()?))
}
