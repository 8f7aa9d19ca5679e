//! What one contender did with a workload, in the metrics of Holanda, "Progressive Indexes", 2021.

use knapdb_kernels::Key;
use knapdb_lab::{Answer, checksum};
use serde_json::{Value, json};

use super::contender::{Contender, Opened};

const VARIANCE_QUERIES: usize = 100;

pub(super) struct Record {
    pub(super) contender: Contender,
    pub(super) times: Vec<f64>,
    pub(super) total_s: f64,
    pub(super) converged_at: Option<usize>,
    /// Whether it was not given up on.
    pub(super) is_whole: bool,
    answers: Vec<Answer>,
    peak_bytes: Option<usize>,
}

impl Record {
    pub(super) fn new(contender: Contender, opening_s: f64) -> Self {
        let (times, answers) = Default::default();
        Self {
            contender,
            times,
            total_s: opening_s,
            converged_at: None,
            is_whole: false,
            answers,
            peak_bytes: None,
        }
    }

    pub(super) fn add(&mut self, (answer, seconds): (Answer, f64)) {
        self.answers.push(answer);
        self.times.push(seconds);
        self.total_s += seconds;
    }

    /// Notes how far the index has come. One that takes up work again has not converged after all.
    pub(super) fn watch<K: Key>(&mut self, opened: &Opened<K>) {
        if let Opened::Index(index) = opened
            && (self.converged_at.is_none() || !index.is_settled())
        {
            self.peak_bytes = self.peak_bytes.max(Some(index.status().bytes));
            self.converged_at =
                (self.contender != Contender::SCAN && index.is_settled()).then_some(self.times.len());
        }
    }

    /// Adds its fields to `row`.
    pub(super) fn describe(&self, scan_s: f64, counts_queries: bool, row: &mut Value) {
        let early = &self.times[..self.times.len().min(VARIANCE_QUERIES)];
        let mean = early.iter().sum::<f64>() / early.len() as f64;
        let mut saved_s = 0.0;
        let payoff = self.times.iter().position(|seconds| {
            saved_s += scan_s - seconds;
            saved_s > 0.0
        });
        row["strategy"] = json!(self.contender.name());
        if counts_queries {
            row["queries"] = json!(self.times.len());
        }
        row["scan_s"] = json!(scan_s);
        row["first_s"] = json!(self.times[0]);
        row["max_s"] = json!(self.times.iter().copied().fold(0.0, f64::max));
        row["total_s"] = json!(self.total_s);
        row["total_scans"] = json!(self.total_s / scan_s);
        row["converged_at"] = json!(self.converged_at);
        row["payoff_at"] = json!(payoff.filter(|_| self.contender != Contender::SCAN).map(|index| index + 1));
        row["variance_100"] =
            json!(early.iter().map(|seconds| (seconds - mean).powi(2)).sum::<f64>() / early.len() as f64);
        row["index_bytes"] = json!(self.peak_bytes);
        row["checksum"] = json!(self.is_whole.then(|| checksum(&self.answers)));
    }
}
