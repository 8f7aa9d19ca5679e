//! `knapdb demo`: the same queries with and without learning, and a chart of their times.

use std::io::{self, Write};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use indicatif::{HumanBytes, HumanCount};
use knapdb::Database;
use knapdb::arrow::array::{ArrayRef, Int32Array, Int64Array, RecordBatch, RecordBatchIterator};

use crate::output::{self, Format};
use crate::session::milliseconds;

const QUERIES: usize = 300;
/// The chart has a line for the first query, and then one for every this many.
const QUERIES_A_LINE: usize = 15;
const MOVES: usize = 90;
const HISTOGRAM: &str =
    "SELECT floor(b / 50.0), count(*) FROM t WHERE a BETWEEN x AND y GROUP BY 1 ORDER BY 1";
const BATCH_ROWS: usize = 1 << 16;
const KEYS: i32 = 1_000_000_000;
const RANGE_KEYS: i32 = KEYS / 100;
/// The two columns, the index and the axis.
const BYTES_PER_ROW: u64 = 27;
const BAR_CELLS_PER_DECADE: f64 = 10.0;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Rows in the table
    #[arg(long, default_value_t = 50_000_000, value_parser = clap::value_parser!(u32).range(1..))]
    rows: u32,
}

fn make_batches(rows: usize, rng: &mut fastrand::Rng) -> Result<Vec<RecordBatch>> {
    let batch = |start| {
        let len = BATCH_ROWS.min(rows - start);
        let a: ArrayRef = Arc::new(Int32Array::from_iter_values((0..len).map(|_| rng.i32(0..KEYS))));
        let b: ArrayRef = Arc::new(Int64Array::from_iter_values((0..len).map(|_| rng.i64(0..1000))));
        Ok(RecordBatch::try_from_iter([("a", a), ("b", b)])?)
    };
    (0..rows).step_by(BATCH_ROWS).map(batch).collect()
}

/// Both databases share the same memory. Background work is off, so queries alone build the index.
fn open(batches: &[RecordBatch], strategy: &str) -> Result<Database> {
    let db = Database::new()?;
    db.set("strategy", strategy)?;
    db.set("background", false)?;
    db.register("t", RecordBatchIterator::new(batches.iter().cloned().map(Ok), batches[0].schema()))?;
    Ok(db)
}

fn ask(db: &Database, sql: &str) -> Result<(Vec<RecordBatch>, Duration)> {
    let began = Instant::now();
    Ok((db.query(sql)?.collect::<Result<_, _>>()?, began.elapsed()))
}

fn median(times: &[Duration]) -> Duration {
    let mut times = times.to_vec();
    times.sort_unstable();
    times[times.len() / 2]
}

/// A bar for the time with the index, and a mark for the scan's, on a log scale from 1 µs.
fn bar(indexed: Duration, scanned: Duration) -> String {
    let [indexed, scanned] =
        [indexed, scanned].map(|time| ((time.as_secs_f64() * 1e6).log10() * BAR_CELLS_PER_DECADE) as usize);
    let cell = |at| {
        if at == scanned {
            '┃'
        } else if at <= indexed {
            '█'
        } else {
            '·'
        }
    };
    (0..=indexed.max(scanned)).map(cell).collect()
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let mut system = sysinfo::System::new();
    system.refresh_memory();
    let free =
        system.available_memory().min(system.cgroup_limits().map_or(u64::MAX, |limits| limits.total_memory));
    let needed = u64::from(args.rows) * BYTES_PER_ROW;
    ensure!(
        needed <= free,
        "the demo needs {} of memory, but {} is free; try fewer --rows",
        HumanBytes(needed),
        HumanBytes(free)
    );

    let (mut out, mut rng) = (io::stdout(), fastrand::Rng::with_seed(1));
    writeln!(out, "Making a table t of {} rows in random order.", HumanCount(args.rows.into()))?;
    let batches = make_batches(args.rows as usize, &mut rng)?;
    let (indexing, scanning) = (open(&batches, "auto")?, open(&batches, "scan")?);
    writeln!(
        out,
        "Asking SELECT count(*), sum(b) FROM t WHERE a BETWEEN x AND y for {QUERIES} random 1% ranges,"
    )?;
    writeln!(
        out,
        "each also as a plain scan ({} kernels, {} threads).\n",
        indexing.simd(),
        indexing.setting("threads")?
    )?;
    let sums = (0..QUERIES).map(|_| rng.i32(0..KEYS - RANGE_KEYS)).map(|from| {
        format!("SELECT count(*), sum(b) FROM t WHERE a BETWEEN {from} AND {}", from + RANGE_KEYS)
    });
    race(&indexing, &scanning, &sums.collect::<Vec<_>>())?;
    output::print(indexing.query("SELECT * FROM knapdb_indexes")?, Format::Table, usize::MAX)?;

    writeln!(out, "\nNow a dashboard: {HISTOGRAM},")?;
    writeln!(out, "as x and y, with a third of the rows between them, are dragged in {MOVES} moves.\n")?;
    let moves = (0..MOVES as i32)
        .map(|step| step * (KEYS / 2 / MOVES as i32))
        .map(|from| HISTOGRAM.replace("x AND y", &format!("{from} AND {}", from + KEYS / 3)));
    race(&indexing, &scanning, &moves.collect::<Vec<_>>())?;
    output::print(indexing.query("SELECT * FROM knapdb_learned")?, Format::Table, usize::MAX)
}

/// Asks both databases all `queries`, and draws their times.
fn race(indexing: &Database, scanning: &Database, queries: &[String]) -> Result<()> {
    let (mut out, count) = (io::stdout(), queries.len());
    writeln!(out, "{:>8} {:>11} {:>11}  █ KnapDB, ┃ scan (medians, log scale)", "queries", "KnapDB", "scan")?;

    let (mut indexed, mut scanned, mut drawn) = (Vec::new(), Vec::new(), 0);
    for (number, sql) in (1..).zip(queries) {
        let ((expected, scan_time), (answer, time)) = (ask(scanning, sql)?, ask(indexing, sql)?);
        ensure!(answer == expected, "the index and the scan disagree on {sql}");
        indexed.push(time);
        scanned.push(scan_time);
        if number == 1 || number % QUERIES_A_LINE == 0 {
            let label = if number == 1 { "1".to_owned() } else { format!("{}-{number}", drawn + 1) };
            let (time, scan_time) = (median(&indexed[drawn..]), median(&scanned[drawn..]));
            writeln!(
                out,
                "{label:>8} {:>11} {:>11}  {}",
                milliseconds(time),
                milliseconds(scan_time),
                bar(time, scan_time)
            )?;
            drawn = number;
        }
    }
    let [all, all_scans] = [&indexed, &scanned].map(|times| times.iter().sum::<Duration>().as_secs_f64());
    let [last, last_scan] =
        [&indexed, &scanned].map(|times| median(&times[count - QUERIES_A_LINE..]).as_secs_f64());
    writeln!(out, "\nAll {count} answers agree. In all: {all:.2} s, against {all_scans:.2} s of scans.")?;
    writeln!(out, "The last queries ran {:.0} times as fast as a scan.\n", last_scan / last)?;
    Ok(())
}
