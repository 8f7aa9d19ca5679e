//! One file: its compression, its format and its bytes.

use std::fs::File;
use std::io::{self, BufReader, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use bytes::Bytes;
use flate2::bufread::MultiGzDecoder;

use crate::error::Cause;
use crate::job::Job;
use crate::paths;

/// A format is known by this many bytes.
const START_BYTES: u64 = 64;
const COMPRESSED_BUFFER_BYTES: usize = 1 << 16;
/// The window of `zstd --long=31`.
const MAX_ZSTD_WINDOW_LOG: u32 = if usize::BITS < 64 { 30 } else { 31 };

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Format {
    Csv,
    Tsv,
    Json,
    Parquet,
    Arrow,
    Xlsx,
}

impl Format {
    pub(crate) fn of_ending(ending: &str) -> Option<Self> {
        match ending {
            "csv" => Some(Self::Csv),
            "tsv" => Some(Self::Tsv),
            "json" | "jsonl" | "ndjson" => Some(Self::Json),
            "parquet" | "pq" => Some(Self::Parquet),
            "arrow" | "arrows" | "feather" | "ipc" => Some(Self::Arrow),
            "xlsx" | "xlsm" => Some(Self::Xlsx),
            _ => None,
        }
    }

    fn guess(start: &[u8], ending: &str) -> Result<Self, Cause> {
        let mut symbols = start.iter().filter(|byte| byte.is_ascii_graphic());
        match (start, Self::of_ending(ending)) {
            ([b'P', b'A', b'R', b'1', 0..b'\t' | 0x0E..b' ', ..], _) => Ok(Self::Parquet),
            ([b'A', b'R', b'R', b'O', b'W', b'1', 0, 0, ..] | [0xFF, 0xFF, 0xFF, 0xFF, ..], _) => {
                Ok(Self::Arrow)
            }
            ([b'P', b'K', 3, 4, ..], _) if ending != "zip" => Ok(Self::Xlsx),
            ([0xD0, 0xCF, 0x11, 0xE0, ..], _) => {
                Err("it is an .xls workbook or has a password: save it as .xlsx, without one".into())
            }
            (
                [b'P', b'K', 3, 4, ..]
                | [0xFD, b'7', b'z', b'X', b'Z', ..]
                | [b'7', b'z', 0xBC, 0xAF, ..]
                | [b'B', b'Z', b'h', _, b'1', b'A', b'Y', ..],
                _,
            ) => Err("KnapDB unpacks only gzip and zstd: unpack it first".into()),
            (_, Some(format)) => Ok(format),
            _ => match (symbols.next(), symbols.next()) {
                (Some(b'{'), Some(b'"')) | (Some(b'['), Some(b'{')) => Ok(Self::Json),
                _ => Ok(Self::Csv),
            },
        }
    }
}

#[derive(Clone, Copy)]
enum Compression {
    Gzip,
    Zstd,
}

/// How much of a file's progress one reading of it stands for.
#[derive(Clone, Copy)]
pub(crate) enum Share {
    Nothing,
    Half,
    All,
}

pub(crate) struct Input {
    pub(crate) path: PathBuf,
    /// Its size on disk.
    pub(crate) bytes: u64,
    pub(crate) format: Format,
    /// Its first bytes, unpacked.
    pub(crate) start: Vec<u8>,
    compression: Option<Compression>,
}

impl Input {
    pub(crate) fn inspect(path: &Path, bytes: u64, job: &Job) -> Result<Self, Cause> {
        let start_of = |input: &Self| {
            let mut start = Vec::with_capacity(START_BYTES as usize);
            input.open(0, job, Share::Nothing)?.take(START_BYTES).read_to_end(&mut start).map(|_| start)
        };
        let mut input =
            Self { path: path.to_owned(), bytes, format: Format::Csv, start: Vec::new(), compression: None };
        input.start = start_of(&input)?;
        input.compression = match input.start[..] {
            [0x1F, 0x8B, ..] => Some(Compression::Gzip),
            [0x28, 0xB5, 0x2F, 0xFD, ..] | [0x50..=0x5F, 0x2A, 0x4D, 0x18, ..] => Some(Compression::Zstd),
            _ => None,
        };
        if input.is_compressed() {
            input.start = start_of(&input)?;
        }
        if input.start.is_empty() {
            return Err("the file is empty".into());
        }
        input.format =
            job.options.format.map_or_else(|| Format::guess(&input.start, &paths::ending(path)), Ok)?;
        Ok(input)
    }

    pub(crate) fn is_compressed(&self) -> bool {
        self.compression.is_some()
    }

    /// The unpacked bytes from `offset` on.
    pub(crate) fn open<'a>(
        &self,
        offset: u64,
        job: &'a Job,
        share: Share,
    ) -> io::Result<Box<dyn Read + Send + 'a>> {
        let mut counted = Counted { file: File::open(&self.path)?, job, share };
        let Some(compression) = self.compression else {
            counted.file.seek(SeekFrom::Start(offset))?;
            return Ok(Box::new(counted));
        };
        let packed = BufReader::with_capacity(COMPRESSED_BUFFER_BYTES, counted);
        let mut unpacked: Box<dyn Read + Send> = match compression {
            Compression::Gzip => Box::new(Unpacked(MultiGzDecoder::new(packed))),
            Compression::Zstd => {
                let mut decoder = zstd::Decoder::with_buffer(packed)?;
                decoder.window_log_max(MAX_ZSTD_WINDOW_LOG)?;
                Box::new(Unpacked(decoder))
            }
        };
        io::copy(&mut unpacked.by_ref().take(offset), &mut io::sink())?;
        Ok(unpacked)
    }

    /// All the unpacked bytes, for a format that is not read from front to back.
    pub(crate) fn whole(&self, job: &Job) -> io::Result<Bytes> {
        let mut bytes = Vec::new();
        self.open(0, job, Share::Nothing)?.read_to_end(&mut bytes)?;
        Ok(bytes.into())
    }
}

impl AsRef<Self> for Input {
    fn as_ref(&self) -> &Self {
        self
    }
}

/// A file that reports what is read from it.
struct Counted<'a> {
    file: File,
    job: &'a Job<'a>,
    share: Share,
}

impl Read for Counted<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let bytes = self.file.read(buffer)?;
        let done = match self.share {
            Share::Nothing => 0,
            Share::Half => bytes / 2,
            Share::All => bytes,
        };
        self.job.advance(done as u64).map(|()| bytes)
    }
}

/// A decoder whose errors say what they mean for the file.
struct Unpacked<R>(R);

impl<R: Read> Read for Unpacked<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let explained =
            |cause: io::Error| io::Error::new(cause.kind(), format!("it is cut short or damaged ({cause})"));
        self.0.read(buffer).map_err(explained)
    }
}
