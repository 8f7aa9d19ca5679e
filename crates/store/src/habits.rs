//! What has lately been asked of a table: which term moves, which stay, and what may be dragged next.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use crate::Snapshot;
use crate::question::{Expression, Question, Term, View};

const MAX_VIEWS: usize = 64;
/// Enough for the drags of several people on one view.
const MAX_RECENT: usize = 16;
/// A view is taken to be on some screen if it was asked for within so many drags.
const SHOWN_DRAGS: u64 = 3;
/// Larger terms are not remembered.
const MAX_TERMS_BYTES: usize = 32 << 10;
/// Nobody is dragging once so many more questions have found no summary than have found one, and some more for each
/// view that has come again, since each begins a drag without.
const MAX_STRAYS: usize = 8;
const STRAYS_A_VIEW: usize = 3;
/// Idle time prepares for subjects that have not moved yet only after so many moves.
const MOVES_OF_A_DRAG: u64 = 16;

struct Habit {
    view: Arc<View>,
    /// The newest first, and no two in a row the same.
    recent: VecDeque<Arc<[Term]>>,
    /// The number of the drag in which it was last asked for.
    drag: u64,
}

/// A summary that the next drag may need.
pub(crate) struct Forecast {
    pub(crate) view: Arc<View>,
    pub(crate) terms: Arc<[Term]>,
    pub(crate) moving: Expression,
}

/// They outlive any change to the table.
#[derive(Default)]
pub(crate) struct Habits(Mutex<State>);

#[derive(Default)]
struct State {
    /// The newest last.
    views: Vec<Habit>,
    /// The subjects that have moved, the newest last.
    moved: Vec<Expression>,
    moves: u64,
    /// Counts the times that another subject has begun to move.
    drag: u64,
    strays: usize,
    snapshot: Weak<Snapshot>,
    /// The likeliest last. `None` if they have not been worked out since the last question.
    forecasts: Option<Vec<Forecast>>,
}

/// How one question stands to those before it.
#[derive(Default)]
pub(crate) struct Reading {
    /// The subject of the one term in which it differs from a recent question of its view.
    pub(crate) moving: Option<Expression>,
    /// For each term, whether that question had it too, or else any recent one.
    pub(crate) steady: Vec<bool>,
    /// Whether the table's questions are of some other kind than drags.
    pub(crate) is_astray: bool,
    /// Whether it is small enough for anything to be kept under its terms.
    pub(crate) is_remembered: bool,
}

/// The subject of the only term of `new` that is not in `old`, if no other subject has lost its term.
fn only_change<'a>(old: &[Term], new: &'a [Term]) -> Option<&'a Expression> {
    let mut changed = new.iter().filter(|term| !old.contains(term)).map(|term| &term.subject);
    let subject = changed.next().filter(|_| changed.next().is_none())?;
    (old.iter().filter(|term| term.subject != *subject).count() + 1 == new.len()).then_some(subject)
}

impl Habits {
    pub(crate) fn note(&self, Question { view, terms }: Question, snapshot: &Arc<Snapshot>) -> Reading {
        let edges = terms.iter().flat_map(|term| term.values.edges());
        if edges.map(|edge| size_of_val(edge) + edge.text().len()).sum::<usize>() > MAX_TERMS_BYTES {
            return Reading { steady: vec![false; terms.len()], is_astray: true, ..Reading::default() };
        }
        let state = &mut *self.0.lock();
        let known =
            state.views.iter().rposition(|habit| Arc::ptr_eq(&habit.view, view) || habit.view == *view);
        let mut recent = known.map(|at| state.views.remove(at).recent).unwrap_or_default();
        let is_repeat = recent.front().is_some_and(|last| **last == *terms);
        let moving = recent.iter().filter(|_| !is_repeat).find_map(|old| only_change(old, terms)).cloned();
        let is_steady = |term: &Term| match &moving {
            Some(moving) => term.subject != *moving,
            None => recent
                .iter()
                .chain(state.views.iter().filter_map(|habit| habit.recent.front()))
                .any(|old| old.contains(term)),
        };
        let steady = terms.iter().map(is_steady).collect();

        if let Some(moving) = &moving {
            state.moves += 1;
            if state.moved.last() != Some(moving) {
                state.moved.retain(|known| known != moving);
                state.moved.push(moving.clone());
                state.moved.drain(..state.moved.len().saturating_sub(MAX_RECENT));
                state.drag += 1;
            }
        }
        if !is_repeat {
            state.strays = (state.strays + 1).min(2 * state.most_strays());
            recent.push_front(terms.into());
            recent.truncate(MAX_RECENT);
        }
        state.views.push(Habit { view: Arc::clone(view), recent, drag: state.drag });
        state.views.drain(..state.views.len().saturating_sub(MAX_VIEWS));
        (state.snapshot, state.forecasts) = (Arc::downgrade(snapshot), None);
        Reading { moving, steady, is_astray: state.strays > state.most_strays(), is_remembered: true }
    }

    /// Notes that the last question has found a summary, and so was no stray.
    pub(crate) fn note_served(&self) {
        let strays = &mut self.0.lock().strays;
        *strays = strays.saturating_sub(2);
    }

    /// The likeliest that has not been taken since the last question, with the snapshot that it is for.
    pub(crate) fn next_forecast(&self) -> Option<(Forecast, Arc<Snapshot>)> {
        let state = &mut *self.0.lock();
        let snapshot = state.snapshot.upgrade()?;
        if state.forecasts.is_none() {
            state.forecasts = Some(state.forecast());
        }
        Some((state.forecasts.as_mut()?.pop()?, snapshot))
    }
}

impl State {
    fn most_strays(&self) -> usize {
        let again = self.views.iter().rev().take(MAX_RECENT).filter(|habit| habit.recent.len() > 1).count();
        MAX_STRAYS + STRAYS_A_VIEW * again
    }

    /// Each view that is shown keeps its last terms, and any subject that has moved or that a view shows may move.
    fn forecast(&self) -> Vec<Forecast> {
        let is_shown = |habit: &&Habit| habit.drag + SHOWN_DRAGS > self.drag;
        let shown = || {
            self.views
                .iter()
                .filter(is_shown)
                .filter(|_| self.moves >= MOVES_OF_A_DRAG && self.strays <= self.most_strays())
        };
        let charted = |view: &View| {
            let inputs =
                view.keys.iter().filter_map(|key| if let &[only] = key.inputs() { Some(only) } else { None });
            inputs.map(Expression::Column).collect::<Vec<_>>()
        };
        let mut subjects = Vec::new();
        for subject in shown().flat_map(|habit| charted(&habit.view)).chain(self.moved.iter().cloned()) {
            subjects.retain(|known| *known != subject);
            subjects.push(subject);
        }
        let along = |moving: Expression| {
            shown().filter_map(move |Habit { view, recent, .. }| {
                // A chart is seldom filtered by its own brush.
                let has_had = recent.iter().flat_map(|terms| terms.iter()).any(|term| term.subject == moving);
                let terms =
                    Arc::clone(recent.front().filter(|_| has_had || !charted(view).contains(&moving))?);
                Some(Forecast { view: Arc::clone(view), terms, moving: moving.clone() })
            })
        };
        subjects.into_iter().flat_map(along).collect()
    }
}
