//! `knapdb-lab published`: each published claim, beside the same comparison on this machine.

use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Parser;
use serde_json::{Value, json};

use crate::{holistic, index, join, kernels, partition, reconstruct, rewire};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Rows in the column
    #[arg(long, default_value = "100000000", value_parser = crate::bench::parse_rows)]
    rows: usize,
    /// Queries in the longest runs
    #[arg(long, default_value_t = 10_000, value_parser = clap::value_parser!(u32).range(10..))]
    queries: u32,
    /// The SkyServer query log. Without it, the progressive indexes get random queries
    #[arg(long, value_name = "FILE")]
    query_log: Option<PathBuf>,
    /// A folder to draw the plots in
    #[arg(long, value_name = "FOLDER")]
    plots: Option<PathBuf>,
    /// Print a JSON object on each line instead of a table
    #[arg(long)]
    pub(crate) json: bool,
}

pub(crate) fn run(args: &Args) -> Result<Vec<Value>> {
    if let Some(folder) = &args.plots {
        std::fs::create_dir_all(folder).with_context(|| format!("cannot make {folder:?}"))?;
    }
    let mut claims = Claims { args, rows: Vec::new() };
    // The query log is read first, so that a bad one costs no time.
    for check in [
        Claims::progressive,
        Claims::first_and_total,
        Claims::sequential,
        Claims::kernels,
        Claims::memory,
        Claims::reconstruction,
        Claims::holistic,
        Claims::joins,
    ] {
        check(&mut claims)?;
    }
    Ok(claims.rows)
}

struct Claims<'a> {
    args: &'a Args,
    rows: Vec<Value>,
}

fn number(row: &Value, field: &str) -> f64 {
    row[field].as_f64().unwrap_or(f64::NAN)
}

/// The greatest `field` among the rows that have all of `fields`.
fn most(rows: &[Value], fields: &[(&str, &str)], field: &str) -> f64 {
    let matching = rows.iter().filter(|row| fields.iter().all(|(name, value)| row[name] == *value));
    matching.map(|row| number(row, field)).fold(f64::NAN, f64::max)
}

impl Claims<'_> {
    fn note(&mut self, claim: &str, subject: &str, published: &str, here: String) {
        self.rows.push(json!({"claim": claim, "subject": subject, "published": published, "here": here}));
    }

    /// The words of a command with `flags`, on a share of the rows, that draws the plot of this name.
    fn words(&self, flags: &str, row_share: usize, plot: Option<&str>) -> Vec<OsString> {
        let line = format!("knapdb-lab --rows {} {flags}", self.args.rows.div_ceil(row_share));
        let mut words: Vec<OsString> = line.split_whitespace().map(Into::into).collect();
        if let Some((folder, name)) = self.args.plots.as_ref().zip(plot) {
            words.extend(["--plot".into(), folder.join(name).with_extension("svg").into()]);
        }
        words
    }

    fn index(&self, flags: &str, plot: Option<&str>) -> Result<Vec<Value>> {
        index::run(&Parser::try_parse_from(self.words(flags, 1, plot))?)
    }

    fn progressive(&mut self) -> Result<()> {
        let names =
            ["progressive-quicksort", "progressive-msd", "progressive-lsd", "progressive-bucketsort", "auto"];
        let flags = format!("--threads 1 --queries {} --strategy {}", self.args.queries / 2, names.join(","));
        let mut words = self.words(&flags, 1, Some("progressive"));
        words.extend(self.args.query_log.iter().flat_map(|log| ["--query-log".into(), log.into()]));
        for (name, row) in names.into_iter().zip(index::run(&Parser::try_parse_from(words)?)?) {
            let (first, converged) =
                (number(&row, "first_s") / number(&row, "scan_s"), row["converged_at"].as_u64());
            let here =
                format!("{first:.2} / {}", converged.map_or("never".into(), |query| query.to_string()));
            self.note(
                "first query in scans / converged at",
                name,
                if name == "auto" { "-" } else { "1.2 / 119 to 368" },
                here,
            );
        }
        Ok(())
    }

    fn first_and_total(&mut self) -> Result<()> {
        let alone = [
            ("crack", "0.81 / 18.1"),
            ("coarse", "2.48 / 14.4"),
            ("radix-sort", "6.2 / 15.9"),
            ("auto", "-"),
        ];
        let chunked = [
            ("chunked-crack", "0.41 / 9.05"),
            ("chunked-coarse", "1.24 / 7.21"),
            ("chunked-sort", "2.79 / 8.04"),
            ("auto", "-"),
        ];
        for (threads, plot, published) in [(1, "one-thread", alone), (2, "two-threads", chunked)] {
            let names = published.map(|claim| claim.0).join(",");
            let flags = format!(
                "--threads {threads} --queries {} --crack-kernel branching --strategy {names}",
                self.args.queries
            );
            for ((name, figures), row) in published.into_iter().zip(self.index(&flags, Some(plot))?) {
                let here = format!("{:.2} / {:.2}", number(&row, "first_s"), number(&row, "total_s"));
                self.note(
                    &format!("{}: first query / total, s", plot.replace('-', " ")),
                    name,
                    figures,
                    here,
                );
            }
        }
        Ok(())
    }

    fn sequential(&mut self) -> Result<()> {
        let published = [("crack", "collapses"), ("stochastic", "holds"), ("coarse", "holds"), ("auto", "-")];
        let flags = format!(
            "--threads 1 --queries {} --strategy {}",
            self.args.queries / 10,
            published.map(|claim| claim.0).join(",")
        );
        let random = self.index(&flags, None)?;
        let sequential = self.index(&format!("{flags} --pattern sequential"), Some("sequential"))?;
        for (((name, claim), random), sequential) in published.into_iter().zip(random).zip(sequential) {
            let ratio = number(&sequential, "total_s") / number(&random, "total_s");
            self.note("sequential queries: total over random's", name, claim, format!("{ratio:.2}"));
        }
        Ok(())
    }

    fn kernels(&mut self) -> Result<()> {
        let rows = kernels::run(&Parser::try_parse_from(self.words("--threads 1", 1, None))?)?;
        let speed = |kernel| most(&rows, &[("kernel", kernel)], "gb_a_second");
        for (kernel, claim) in [
            ("branching crack", "many"),
            ("predicated crack", "fewer"),
            ("vectorized crack", "fewer"),
            ("crack", "about 1"),
        ] {
            self.note(
                "a crack, in scans of the same bytes",
                kernel,
                claim,
                format!("{:.1}", speed("scan select") / speed(kernel)),
            );
        }
        Ok(())
    }

    fn memory(&mut self) -> Result<()> {
        for bits in [10, 14] {
            let rows =
                partition::run(&Parser::try_parse_from(self.words(&format!("--bits {bits}"), 1, None))?)?;
            let subject = format!("{} partitions", 1 << bits);
            self.note(
                "partitioning: best over plain",
                &subject,
                "2.5",
                format!("{:.2}", most(&rows, &[], "times_plain")),
            );
        }
        let rows = rewire::run(&Parser::try_parse_from(self.words("", 1, None))?)?;
        for (task, claim) in [("insert", "2.5"), ("partition, pooled", "1.4")] {
            for method in ["memory file", "mremap"] {
                let ratio =
                    most(&rows, &[("task", task), ("method", method), ("memory", "pooled")], "times_first");
                self.note(&format!("rewiring speed-up: {task}"), method, claim, format!("{ratio:.2}"));
            }
        }
        Ok(())
    }

    fn holistic(&mut self) -> Result<()> {
        let words = self.words(&format!("--queries {}", self.args.queries / 10), 5, Some("holistic"));
        let rows = holistic::run(&Parser::try_parse_from(words)?)?;
        let total = |name| most(&rows, &[("strategy", name)], "total_s");
        for name in ["holistic-w1", "holistic-w2", "holistic-w3", "holistic-w4"] {
            let ratio = total(name) / total("refined-merge-crack");
            self.note("holistic: total over parallel cracking's", name, "below 1", format!("{ratio:.2}"));
        }
        Ok(())
    }

    fn joins(&mut self) -> Result<()> {
        // Workload B, where the column has the standard 100 million rows.
        let rows = (self.args.rows * 32).div_ceil(25);
        let mut words = self.words(&format!("--build-rows {rows} --probe-rows {rows}"), 1, Some("join"));
        words.drain(1..3);
        let rows = join::run(&Parser::try_parse_from(words)?)?;
        let total = |name| most(&rows, &[("algorithm", name)], "total_s");
        for (name, claim) in
            [("radix", "3.5"), ("radix-two-pass", "3.5"), ("radix-histogram", "less"), ("auto", "-")]
        {
            self.note(
                "join on workload B: speed over no-partition",
                name,
                claim,
                format!("{:.2}", total("no-partition") / total(name)),
            );
        }
        Ok(())
    }

    fn reconstruction(&mut self) -> Result<()> {
        let words = self.words(&format!("--queries {}", self.args.queries / 10), 5, Some("reconstruction"));
        let rows = reconstruct::run(&Parser::try_parse_from(words)?)?;
        for row in &rows[1..] {
            let ratio = number(&rows[0], "late_query_s") / number(row, "late_query_s");
            let method = row["method"].as_str().unwrap_or_default();
            self.note(
                "reconstruction: late queries, speed over row ids",
                method,
                "faster",
                format!("{ratio:.1}"),
            );
        }
        Ok(())
    }
}
