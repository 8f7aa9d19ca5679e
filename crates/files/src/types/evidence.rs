//! What the cells seen so far say about their column.

use arrow::array::ArrayRef;

use super::{Cells, Facts, READINGS, Reading, Readings, column, facts_of, readings};
use crate::Options;

#[derive(Clone, Default)]
pub(crate) struct Evidence {
    /// For each of `READINGS`.
    facts: [Facts; READINGS.len()],
    has_cells: bool,
    /// The first cell that depends on the reading.
    pub(super) example: Option<String>,
}

/// A chunk of a column, as it was read before the column's type was known.
pub(crate) enum Draft {
    /// No cell has a value, though some may be words for none.
    Missing {
        has_words: bool,
    },
    Typed {
        array: ArrayRef,
        reading: Reading,
        depends: bool,
    },
    Text(ArrayRef),
}

impl Draft {
    pub(crate) fn text<'a>(cells: impl Cells<'a>, options: &Options) -> Self {
        Self::Text(column::text(cells, options))
    }
}

impl Evidence {
    /// Tries each reading but those `ruled_out`. There is no draft if only text is left.
    pub(crate) fn of<'a>(
        cells: impl Cells<'a>,
        ruled_out: Readings,
        options: &Options,
    ) -> (Self, Option<Draft>) {
        let has_cells = cells.clone().any(|cell| !cell.is_empty());
        let (mut evidence, mut draft) = (Self { has_cells, ..Self::default() }, None);
        evidence.rule_out(ruled_out);
        let mut held: Option<(Reading, Facts)> = None;
        for (facts, reading) in evidence.facts.iter_mut().zip(READINGS) {
            *facts = match held {
                _ if facts.has(Facts::FAILED) => continue,
                Some((_, held)) if !held.has(Facts::VALUES) => held,
                Some((other, _)) if !other.is_like(reading) => Facts::FAILED,
                Some((_, held)) if !held.has(Facts::DEPENDS) => held,
                _ => match column::read(cells.clone(), reading, options) {
                    Some((array, facts)) => {
                        held = Some((reading, facts));
                        draft.get_or_insert(if facts.has(Facts::VALUES) {
                            Draft::Typed { array, reading, depends: facts.has(Facts::DEPENDS) }
                        } else {
                            Draft::Missing { has_words: facts.has(Facts::NULL_WORDS) }
                        });
                        facts
                    }
                    None => Facts::FAILED,
                },
            };
        }
        if let Some((reading, _)) = held.filter(|(_, facts)| facts.has(Facts::DEPENDS)) {
            let depends =
                |cell: &&str| facts_of(cell, reading).is_some_and(|facts| facts.has(Facts::DEPENDS));
            evidence.example = cells.clone().find(depends).map(str::to_owned);
        }
        (evidence, draft)
    }

    /// Takes in the evidence of later cells.
    pub(crate) fn add(&mut self, later: &Self) {
        self.facts.iter_mut().zip(later.facts).for_each(|(facts, later)| *facts |= later);
        self.has_cells |= later.has_cells;
        self.example = self.example.take().or_else(|| later.example.clone());
    }

    pub(crate) fn rule_out(&mut self, readings: Readings) {
        for (at, facts) in self.facts.iter_mut().enumerate() {
            *facts |= Facts::FAILED.when(readings >> at & 1 == 1);
        }
    }

    pub(crate) fn ruled_out(&self) -> Readings {
        readings(|reading| !self.holding(reading).any(|(held, _)| held == reading))
    }

    /// Whether any cell is not empty.
    pub(crate) fn has_cells(&self) -> bool {
        self.has_cells
    }

    /// The readings like `kind` under which every cell can be read.
    pub(super) fn holding(&self, kind: Reading) -> impl Iterator<Item = (Reading, Facts)> {
        let holds =
            move |&(reading, facts): &(Reading, Facts)| reading.is_like(kind) && !facts.has(Facts::FAILED);
        READINGS.into_iter().zip(self.facts).filter(holds)
    }
}
