//! A column, the queries to ask of it, and their right answers.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use anyhow::{Result, anyhow, ensure};
use knapdb_index::{Budget, Options, Query, Workers};
use knapdb_kernels::{Key, KeyRange};
use knapdb_lab::{Answer, expected_answers};

use super::Args;
use super::contender::{Contender, Opened, PlainColumn};
use super::record::Record;
use crate::bench::{median_of, progress, timed};

const BASELINE_SCANS: usize = 21;

pub(super) struct Workload<'a, K: Key> {
    column: &'a PlainColumn<K>,
    ranges: &'a [KeyRange<K>],
    expected: Vec<Answer>,
    workers: &'a Workers,
    args: &'a Args,
}

impl<'a, K: Key> Workload<'a, K> {
    pub(super) fn new(
        column: &'a PlainColumn<K>,
        ranges: &'a [KeyRange<K>],
        workers: &'a Workers,
        args: &'a Args,
    ) -> Self {
        Self { column, ranges, expected: expected_answers(column.as_slice(), ranges, workers), workers, args }
    }

    fn open(&self, contender: Contender) -> Opened<'a, K> {
        let Args { crack_kernel, crack_threshold, pacing, .. } = *self.args;
        contender.open(
            self.column,
            Options { kernel: crack_kernel, min_piece_rows: crack_threshold, pacing, ..Options::default() },
        )
    }

    /// Asks query `number`, checks its answer, and returns that with the seconds it took.
    fn ask(
        &self,
        contender: Contender,
        opened: &Opened<K>,
        number: usize,
        workers: &Workers,
    ) -> Result<(Answer, f64)> {
        let (range, expected) = (self.ranges[number], self.expected[number]);
        let (answer, seconds) =
            timed(|| opened.ask(range, Query::new(workers, Budget::scans(self.args.budget))));
        let name = contender.name();
        ensure!(
            answer == expected,
            "{name} is wrong on query {}, {range:?}: {answer:?}, not {expected:?}",
            number + 1
        );
        Ok((answer, seconds))
    }

    pub(super) fn plain_scan_s(&self) -> Result<f64> {
        let scan = self.open(Contender::SCAN);
        median_of(BASELINE_SCANS, |repeat| {
            Ok(self.ask(Contender::SCAN, &scan, repeat % self.ranges.len(), self.workers)?.1)
        })
    }

    /// Asks every query, or those that start within `limit_s`.
    pub(super) fn run(&self, contender: Contender, limit_s: f64) -> Result<Record> {
        let (opened, opening_s) = timed(|| self.open(contender));
        let mut record = Record::new(contender, opening_s);
        match self.args.clients {
            1 => self.ask_in_turn(&opened, &mut record, limit_s)?,
            clients => self.ask_at_once(&opened, &mut record, limit_s, clients)?,
        }
        record.times[0] += opening_s;
        record.is_whole = record.times.len() == self.ranges.len();
        Ok(record)
    }

    fn ask_in_turn(&self, opened: &Opened<K>, record: &mut Record, limit_s: f64) -> Result<()> {
        let bar = progress(record.contender.name(), self.ranges.len());
        for number in bar.wrap_iter(0..self.ranges.len()) {
            record.add(self.ask(record.contender, opened, number, self.workers)?);
            record.watch(opened);
            if record.total_s > limit_s {
                break;
            }
        }
        bar.finish_and_clear();
        Ok(())
    }

    /// The total is then the time until the last client is done.
    fn ask_at_once(&self, opened: &Opened<K>, record: &mut Record, limit_s: f64, clients: u16) -> Result<()> {
        let (contender, opening_s, next, began) =
            (record.contender, record.total_s, AtomicUsize::new(0), Instant::now());
        let bar = progress(contender.name(), self.ranges.len());
        let client = || {
            let (workers, mut asked) = (Workers::single(self.workers.simd()), Vec::new());
            while let number = next.fetch_add(1, Ordering::Relaxed)
                && number < self.ranges.len()
            {
                asked.push((number, self.ask(contender, opened, number, &workers)?));
                bar.inc(1);
                if opening_s + began.elapsed().as_secs_f64() > limit_s {
                    break;
                }
            }
            anyhow::Ok(asked)
        };
        let asked: Result<Vec<_>> = std::thread::scope(|scope| {
            let threads: Vec<_> = (0..clients).map(|_| scope.spawn(client)).collect();
            threads
                .into_iter()
                .map(|thread| thread.join().map_err(|_| anyhow!("a client panicked"))?)
                .collect()
        });
        let (total_s, mut asked) = (opening_s + began.elapsed().as_secs_f64(), asked?.concat());
        bar.finish_and_clear();
        asked.sort_by_key(|(number, _)| *number);
        asked.into_iter().for_each(|(_, outcome)| record.add(outcome));
        record.watch(opened);
        (record.total_s, record.converged_at) = (total_s, None);
        Ok(())
    }
}
