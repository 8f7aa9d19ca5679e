//! One delimited file, from its text to drafts, and from those to arrays.

use std::sync::atomic::{AtomicU8, Ordering};

use arrow::array::ArrayRef;
use arrow::datatypes::Field;
use knapdb_index::Workers;

use super::boundary::last_row_end;
use super::fields::Grid;
use super::layout::Layout;
use super::retry;
use crate::combine::{Batch, Contents};
use crate::error::Cause;
use crate::input::{Format, Input, Share};
use crate::job::Job;
use crate::text::{CHANGED, Chunk, Cutting, Fault, Text};
use crate::types::{self, Draft, Evidence, Habits, Readings, Verdict};
use crate::xlsx::{self, Remarks};
use crate::{Options, names};

/// What came of one chunk.
struct Piece {
    chunk: Chunk,
    rows: usize,
    empty_rows: usize,
    uneven_rows: usize,
    trimmed: Vec<bool>,
    columns: Vec<(Evidence, Draft)>,
}

pub(super) struct Drafted<'a> {
    text: Text<'a>,
    layout: Layout,
    pieces: Vec<Piece>,
    pub(super) names: Vec<String>,
    pub(super) evidence: Vec<Evidence>,
    pub(super) habits: Habits,
}

impl<'a> Drafted<'a> {
    pub(super) fn read(
        input: &'a Input,
        text_columns: &[String],
        job: &'a Job,
        workers: &Workers,
    ) -> Result<Self, Cause> {
        let (mut text, remarks) = match input.format {
            Format::Xlsx => xlsx::render(input, job)?,
            _ => (Text::of(input, job), Remarks::default()),
        };
        let (layout, (names, pieces)) = text.first_reading(|text| {
            retry::with_layout(text, job.options, &|layout| {
                let names = names::unique(layout.names.iter().map(String::as_str));
                let ruled_out = names.iter().enumerate().map(|(column, name)| {
                    let as_text = types::readings(|_| text_columns.contains(name));
                    types::ruled_out(name, job.options)
                        | as_text
                        | remarks.misreadings.get(column).unwrap_or(&0)
                });
                let pieces = draft(text, layout, ruled_out, job.options, workers)?;
                Ok((names, pieces))
            })
        })?;
        remarks.doubts(&names).for_each(|doubt| job.warn(&input.path, doubt));
        let mut evidence = vec![Evidence::default(); names.len()];
        for piece in &pieces {
            evidence.iter_mut().zip(&piece.columns).for_each(|(all, (own, _))| all.add(own));
        }
        let habits = Habits::of(&evidence, layout.dialect.delimiter == b';');
        Ok(Self { text, layout, pieces, names, evidence, habits })
    }

    pub(super) fn input(&self) -> &'a Input {
        self.text.input
    }

    /// Converts the drafts, and reads again the chunks that have one that cannot be converted.
    pub(super) fn finish(
        &self,
        verdicts: &[(&Verdict, usize)],
        job: &Job,
        workers: &Workers,
    ) -> Result<Contents<'a>, Cause> {
        // A delimiter at the end of each line makes a column with neither name nor values.
        let has_header = job.options.header != Some(false);
        let is_void = |column: usize| {
            has_header && self.layout.names[column].is_empty() && !self.evidence[column].has_cells()
        };
        let mut kept: Vec<_> = (0..self.names.len()).filter(|&column| !is_void(column)).collect();
        if kept.is_empty() {
            kept.push(0);
        }
        let batch = |piece: &Piece, again: Option<(&Grid, &str)>| {
            let array = |&column: &usize| {
                let ((verdict, file), (_, draft)) = (verdicts[column], &piece.columns[column]);
                match again.filter(|_| !verdict.accepts(file, draft)) {
                    Some((grid, text)) => verdict.read(file, grid.cells(text, column), job.options),
                    None => verdict.convert(draft, piece.rows),
                }
            };
            Ok::<_, Cause>(Batch {
                rows: piece.rows,
                arrays: kept.iter().map(array).collect::<Result<Vec<ArrayRef>, _>>()?,
            })
        };
        let is_accepted = |piece: &Piece| {
            piece
                .columns
                .iter()
                .zip(verdicts)
                .all(|((_, draft), (verdict, file))| verdict.accepts(*file, draft))
        };
        let stale: Vec<_> = self.pieces.iter().filter(|piece| !is_accepted(piece)).collect();
        let chunks: Vec<_> = stale.iter().map(|piece| piece.chunk).collect();
        let again = self.text.read_again(&chunks, Share::Nothing, workers, |grid: &mut Grid, at, text| {
            grid.split(text, self.layout.dialect, self.names.len())?;
            if grid.rows == stale[at].rows {
                Ok(batch(stale[at], Some((grid, text)))?)
            } else {
                Err(CHANGED.into())
            }
        });
        let mut again = again.map_err(|fault| self.text.explain(fault))?.into_iter().map(Ok);
        let converted = workers
            .map(workers.threads(), &self.pieces, |piece| is_accepted(piece).then(|| batch(piece, None)));
        let batches = converted.into_iter().filter_map(|batch| batch.or_else(|| again.next()));

        self.warn(verdicts, job);
        let field =
            |&column: &usize| Field::new(&self.names[column], verdicts[column].0.data_type.clone(), true);
        Ok(Contents {
            path: &self.input().path,
            fields: kept.iter().map(field).collect(),
            batches: batches.collect::<Result<_, _>>()?,
        })
    }

    fn warn(&self, verdicts: &[(&Verdict, usize)], job: &Job) {
        let warn = |warning: &str| job.warn(&self.input().path, warning);
        self.layout.warnings.iter().for_each(|warning| warn(warning));
        let empty_rows: usize = self.pieces.iter().map(|piece| piece.empty_rows).sum();
        if empty_rows > 0 && job.options.keeps_empty_rows.is_none() {
            let rows = if empty_rows == 1 { "row was" } else { "rows were" };
            warn(&format!(
                "{empty_rows} empty {rows} skipped; for rows of NULLs, set the option empty_rows to keep"
            ));
        }
        let uneven_rows: usize = self.pieces.iter().map(|piece| piece.uneven_rows).sum();
        if uneven_rows > 0 {
            let rows = if uneven_rows == 1 { "row was" } else { "rows were" };
            warn(&format!("{uneven_rows} {rows} skipped for having more or fewer fields than the table"));
        }
        let is_trimmed = |&column: &usize| {
            verdicts[column].0.is_text() && self.pieces.iter().any(|piece| piece.trimmed[column])
        };
        let trimmed: Vec<_> =
            (0..self.names.len()).filter(is_trimmed).map(|column| &self.names[column]).collect();
        if !trimmed.is_empty() && job.options.trim.is_none() {
            warn(&format!(
                "spaces around the text in {trimmed:?} were dropped; to keep them, set the option trim to false"
            ));
        }
    }
}

fn draft(
    text: &Text,
    layout: &Layout,
    ruled_out: impl Iterator<Item = Readings>,
    options: &Options,
    workers: &Workers,
) -> Result<Vec<Piece>, Fault> {
    // What one chunk rules out, later ones do not try, so that their drafts are seldom in vain.
    let ruled_out: Vec<_> = ruled_out.map(AtomicU8::new).collect();
    let boundary = &|bytes: &[u8]| last_row_end(bytes, layout.dialect);
    let cutting = Cutting {
        start: layout.start,
        end: layout.end,
        chunk_bytes: layout.chunk_bytes,
        share: Share::All,
        boundary,
    };
    text.cut(&cutting, workers, |grid: &mut Grid, chunk, text| {
        grid.split(text, layout.dialect, ruled_out.len())?;
        let columns = ruled_out.iter().enumerate().map(|(column, ruled_out)| {
            let cells = grid.cells(text, column);
            let (evidence, draft) = Evidence::of(cells.clone(), ruled_out.load(Ordering::Relaxed), options);
            ruled_out.fetch_or(evidence.ruled_out(), Ordering::Relaxed);
            (evidence, draft.unwrap_or_else(|| Draft::text(cells, options)))
        });
        let (rows, empty_rows, trimmed) = (grid.rows, grid.empty_rows, grid.trimmed.clone());
        Ok(Piece {
            chunk,
            rows,
            empty_rows,
            uneven_rows: grid.uneven_rows,
            trimmed,
            columns: columns.collect(),
        })
    })
}
