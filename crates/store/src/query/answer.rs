//! The chooser: the cheapest way to answer a question, for each shard.
//!
//! | If | Then |
//! |---|---|
//! | It is about bare columns, with no groups and at most one filter | [Totals that are kept](super::aggregate) |
//! | It was asked of this snapshot before, and took a pass | That answer |
//! | A summary has its view and all its terms but one | That summary |
//! | One term has moved, and the budget has paid | A new summary |
//! | A filter is selective, and has an index or nobody is dragging | The rows that the index or its cover finds |
//! | Else | A pass, on whatever codes and filters are kept |

use std::sync::Arc;

use knapdb_index::Strategy;

use super::{Asking, Report};
use crate::crew::Crew;
use crate::error::Decline;
use crate::filters::Filters;
use crate::habits::{Forecast, Reading};
use crate::indexer::Context;
use crate::learned::{Key, Learner, Price};
use crate::pass::Pass;
use crate::registry::Registry;
use crate::shard::LiveShard;
use crate::sieve::{Sieve, Test};
use crate::summary::Summaries;
use crate::tally::{FEW_CELLS, Groups, Layout, MAX_TALLY_BYTES, Recipe};
use crate::{Answer, Error, Expression, Indexer, Obstacle, Question, Snapshot, View, cost};

/// A shard gets summaries from so many times the rows at which it gets indexes.
const SUMMARY_ROWS_FACTOR: usize = 4;
/// Idle time builds only while all that is learned takes at most this share of its memory.
const SPARE_SHARE: usize = 2;

type ShouldStop<'a> = &'a (dyn Fn() -> bool + Sync);

/// One that may use what is learned, and learns nothing that costs.
fn learner<'a>(
    live: &'a LiveShard,
    context: &'a Context,
    registry: &'a Registry,
    should_stop: ShouldStop<'a>,
) -> Learner<'a> {
    Learner {
        crew: Crew { workers: &context.workers, should_stop },
        shard: &live.shard,
        shelf: &live.shard.shelf,
        registry: (context.settings.strategy == Strategy::Auto).then_some(registry),
        limit_bytes: context.settings.index_memory_bytes,
        allowance_ns: 0.0,
        is_idle: false,
        log: Default::default(),
    }
}

fn may_have_summaries(live: &LiveShard, context: &Context) -> bool {
    live.shard.rows >= context.settings.min_index_rows.saturating_mul(SUMMARY_ROWS_FACTOR)
}

impl Snapshot {
    /// The groups of the rows that pass. `should_stop` is asked between segments, on the caller's thread.
    pub fn answer(
        self: &Arc<Self>,
        question: Question,
        indexer: &Indexer,
        should_stop: ShouldStop,
    ) -> Result<(Arc<Answer>, Report), Error> {
        if let Some(outcome) = self.kept_totals(question, indexer) {
            return outcome;
        } else if u32::try_from(self.rows()).is_err() {
            return Err(Decline::TooLarge.into());
        }
        let mut own = Report::default();
        let (answer, report) = Asking::with(self, indexer, |run| {
            let reading = match run.context.settings.strategy {
                Strategy::Auto => self.habits.note(question, self),
                _ => Reading { is_astray: true, ..Reading::default() },
            };
            if reading.moving.is_some() {
                indexer.note_dragged(run.context, &self.habits);
            }
            Chooser { question, reading, should_stop, run, report: &mut own, has_passed: false }.answer()
        });
        own.served.sort_unstable();
        own.served.dedup();
        let answer = answer.map_err(|error| match error {
            Error::Arrow(_) | Error::OutOfMemory(_) => Decline::TooLarge.into(),
            other => other,
        });
        Ok((
            answer?,
            Report {
                served: own.served,
                obstacle: own.obstacle,
                indexing: report.indexing + own.indexing,
                ..report
            },
        ))
    }

    /// A guess at how many groups `view` has. `None` if they are too many for [`Snapshot::answer`], or a key fails.
    pub fn expected_groups(&self, view: &View, indexer: &Indexer) -> Option<usize> {
        let Some(live) = self.shards.iter().max_by_key(|live| live.rows()) else { return Some(1) };
        let context = indexer.context();
        let learner = Learner { is_idle: true, ..learner(live, &context, indexer.registry(), &|| false) };
        let mut codes = view.keys.iter().map(|key| learner.expected_codes(key).ok()?);
        let cells = codes.try_fold(1usize, |cells, codes| cells.checked_mul(codes?))?;
        let fits = cells.checked_mul(Layout::new(view, &live.shard).kinds.cell_bytes())? <= MAX_TALLY_BYTES;
        (fits && cells <= FEW_CELLS.max(live.rows())).then_some(cells.min(self.rows()))
    }

    /// Builds the summaries of `forecast`, if memory is spare.
    pub(crate) fn prepare(
        &self,
        forecast: &Forecast,
        context: &Context,
        registry: &Registry,
        should_stop: ShouldStop,
    ) -> Result<(), Error> {
        let question = Question { view: &forecast.view, terms: &forecast.terms };
        for live in self.shards.iter().filter(|live| may_have_summaries(live, context)) {
            let limit_bytes = context.settings.index_memory_bytes / SPARE_SHARE;
            let learner = Learner {
                limit_bytes,
                allowance_ns: f64::MAX,
                is_idle: true,
                ..learner(live, context, registry, should_stop)
            };
            if crate::is_groupable(forecast.moving.value_type(self.schema())) {
                Summaries { learner: &learner, live, question }.learn(&forecast.moving)?;
            }
        }
        Ok(())
    }
}

struct Chooser<'a, 'b> {
    question: Question<'a>,
    reading: Reading,
    should_stop: ShouldStop<'a>,
    run: &'a mut Asking<'b>,
    report: &'a mut Report,
    /// Whether a shard that is large enough to learn of has taken a pass.
    has_passed: bool,
}

impl Chooser<'_, '_> {
    fn answer(mut self) -> Result<Arc<Answer>, Error> {
        let (Asking { snapshot, context, indexer, .. }, Question { view, terms }) =
            (&*self.run, self.question);
        let (snapshot, context, registry) = (*snapshot, *context, indexer.registry());
        let Some(first) = snapshot.shards.first() else {
            return Groups::answer(Vec::new(), view, snapshot.schema());
        };
        let whole = Learner { shelf: &snapshot.shelf, ..learner(first, context, registry, self.should_stop) };
        let is_it = |key: &Key| matches!(key, Key::Answer(own_view, own) if own == terms && own_view == view);
        if let Some(answer) = whole.find_with(is_it, |_, answer| Ok(Some(answer)))? {
            self.report.served = whole.log.into_inner().served;
            return Ok(answer);
        }
        let mut all = Vec::new();
        for live in &snapshot.shards {
            let mut learner = learner(live, context, registry, self.should_stop);
            all.push(self.groups(live, &mut learner)?);
            let log = learner.log.into_inner();
            self.report.served.extend(log.served);
            self.report.indexing += log.building;
            self.report.obstacle =
                self.report.obstacle.or(log.obstacle.filter(|_| Arc::ptr_eq(&live.shard, &first.shard)));
        }
        let answer = Groups::answer(all, view, snapshot.schema())?;
        if self.has_passed && self.reading.is_remembered {
            let whole = Learner { allowance_ns: f64::MAX, ..whole };
            let price = Price { row_ns: cost::tallying_ns(self.question), bytes: answer.bytes() };
            whole.learn(&Key::Answer(Arc::clone(view), terms.to_vec()), price, || {
                Ok(Answer::clone(&answer))
            })?;
        }
        Ok(answer)
    }

    fn groups(&mut self, live: &LiveShard, learner: &mut Learner) -> Result<Groups, Error> {
        let (question, context, shard) = (self.question, self.run.context, &live.shard);
        if let Some((groups, read)) = (Summaries { learner, live, question }).look_up()? {
            if Arc::ptr_eq(shard, &self.run.snapshot.shards[0].shard) {
                self.run.snapshot.habits.note_served();
            }
            self.run.query.rows_read += read;
            return Ok(groups);
        }
        let (plain, others): (Vec<_>, Vec<_>) =
            question.terms.iter().partition(|term| term.as_filter(shard.schema()).is_some());
        let plain: Vec<_> = plain.into_iter().filter_map(|term| term.as_filter(shard.schema())).collect();
        let filters = Filters::new(live, &plain)?;
        let is_indexed = filters.filters.iter().any(|filter| {
            let is_selective = filter.is_selective(plain.len()) || filter.slot.cover().is_some();
            is_selective && filter.slot.index().is_some_and(|index| index.is_settled())
        });
        let cold_ns = cost::cold_ns(question, shard.schema());
        let row_ns = if is_indexed {
            cold_ns.min(filters.filters[0].share() * cost::FETCH_NS / cost::TALLY_NS * cold_ns)
        } else {
            cold_ns
        };
        // Appended rows follow the first shard, and what is learned of a few costs little.
        if self.run.snapshot.shards[0].shard.rows >= context.settings.min_index_rows {
            learner.allowance_ns = cost::allowance_ns(
                context.settings.budget,
                context.workers.threads(),
                row_ns * shard.rows as f64,
            );
        }

        let (summaries, may_summarise) =
            (Summaries { learner, live, question }, may_have_summaries(live, context));
        let summarised = match &self.reading.moving {
            _ if learner.registry.is_none() => learner.note_obstacle(Obstacle::Strategy),
            _ if !may_summarise => learner.note_obstacle(Obstacle::Small),
            None => learner.note_obstacle(Obstacle::NoMove),
            Some(moving) => summaries
                .learn(moving)?
                .map(|summary| summaries.read(&summary, moving))
                .transpose()?
                .flatten(),
        };
        if let Some((groups, read)) = summarised {
            learner.log.borrow_mut().obstacle = None;
            self.run.query.rows_read += read;
            return Ok(groups);
        }

        // The first moves of a drag are selective, and an index for them would seldom be used again.
        let may_index = !may_summarise
            || self.reading.is_astray
            || self.run.is_forced()
            || learner.log.borrow().obstacle.is_some_and(Obstacle::is_lasting);
        let only_counts = question.view.keys.is_empty()
            && others.is_empty()
            && Layout::new(question.view, shard).only_counts();
        let fetched: Vec<_> =
            question.expressions().flat_map(Expression::inputs).copied().filter(|_| !only_counts).collect();
        let hits = if may_index || is_indexed { filters.find(&plain, &fetched, self.run)? } else { None };
        if may_index {
            self.run.note_likely(&filters);
        }
        let obstacle = learner.log.borrow().obstacle;
        let (groups, read) = match hits {
            Some(hits) => hits.groups(question, &others, learner)?,
            None => self.of_pass(live, filters.share(), learner, cold_ns)?,
        };
        learner.log.borrow_mut().obstacle = obstacle;
        self.run.query.rows_read += read;
        Ok(groups)
    }

    fn of_pass(
        &mut self,
        live: &LiveShard,
        share: f64,
        learner: &Learner,
        row_ns: f64,
    ) -> Result<(Groups, usize), Error> {
        let Question { view, terms } = self.question;
        let is_steady = |at: usize| self.reading.steady.get(at) == Some(&true);
        let tests = terms.iter().enumerate().map(|(at, term)| Test::new(term, learner, share, is_steady(at)));
        let mut sieve = Sieve::of(live, tests.collect::<Result<Vec<_>, _>>()?)?;
        let (_, read) = sieve.segments();

        let mut keys =
            view.keys.iter().map(|key| learner.coded(key, share)).collect::<Result<Vec<_>, _>>()?;
        if keys.iter().any(Option::is_none) {
            let passing = Arc::new(sieve.all(learner.crew)?);
            for (coded, key) in keys.iter_mut().zip(&view.keys).filter(|(coded, _)| coded.is_none()) {
                *coded = Some(learner.coded_for_now(key, &passing)?);
            }
            sieve = Sieve::of(live, [Test::Kept(passing)])?;
        }
        let recipe = Recipe::new(view, keys.into_iter().flatten().collect(), learner, share)?;
        let tallies = Pass { crew: learner.crew, sieve: &sieve, recipe: &recipe, row_ns }.run(None)?;
        self.has_passed |=
            learner.allowance_ns > 0.0 && live.shard.rows >= self.run.context.settings.min_index_rows;
        Ok((Groups::new(&recipe.layout, &recipe.key_values(), &tallies)?, read))
    }
}
