//! The cache of query shapes: a query that differs from an earlier one only in its filters' values
//! skips the parser and the planner.
//!
//! A shape is a statement's text without its literals. The second time one is seen, it is planned
//! with a slot for each value that only an exact filter uses. The planner never sees those values,
//! so the plan is right for any others of the same types. All other literals must be the same
//! again. Whatever does not fit is planned in the usual way, which also words every error.

mod literals;
mod sinking;
mod slots;
mod template;

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use datafusion::common::ScalarValue;
use lru::LruCache;
use parking_lot::Mutex;

use self::literals::Literals;
use self::template::Template;
use crate::session::engine::Engine;
use crate::session::runtime::Task;
use crate::{Result, Rows};

/// Plans kept for one shape, for other types in its slots, other literals elsewhere or far more rows.
const MAX_TEMPLATES_A_SHAPE: usize = 8;

pub(crate) struct Shapes {
    cache: Mutex<Cache>,
    /// Every cache of plans over the same tables.
    family: Arc<Mutex<Vec<Weak<Shapes>>>>,
}

struct Cache {
    shapes: LruCache<String, Shape>,
    capacity: usize,
    /// Counts the times that all plans went stale, so that one made before is not kept after.
    generation: u64,
}

#[derive(Clone, Default)]
struct Shape {
    templates: Arc<[Arc<Template>]>,
    /// Statements in a row that no template served. Planning one is tried at each power of two,
    /// which bounds the waste on a shape that cannot be cached.
    misses: Arc<AtomicU64>,
}

impl Shapes {
    pub(crate) fn new(capacity: usize) -> Arc<Self> {
        Self::in_family(capacity, Arc::default())
    }

    /// Another, for another session over the same tables.
    pub(crate) fn sibling(&self, capacity: usize) -> Arc<Self> {
        Self::in_family(capacity, Arc::clone(&self.family))
    }

    fn in_family(capacity: usize, family: Arc<Mutex<Vec<Weak<Self>>>>) -> Arc<Self> {
        let cache = Mutex::new(Cache { shapes: LruCache::unbounded(), capacity, generation: 0 });
        let shapes = Arc::new(Self { cache, family: Arc::clone(&family) });
        let mut members = family.lock();
        members.retain(|member| member.strong_count() > 0);
        members.push(Arc::downgrade(&shapes));
        shapes
    }

    /// Has every session forget its plans. It must follow any change to the tables' names.
    pub(crate) fn clear_all(&self) {
        self.family.lock().iter().filter_map(Weak::upgrade).for_each(|member| member.clear());
    }

    /// Forgets every plan. It must follow any change to the session.
    pub(crate) fn clear(&self) {
        let mut cache = self.cache.lock();
        cache.generation += 1;
        cache.shapes.clear();
    }

    pub(crate) fn resize(&self, capacity: usize) {
        let mut cache = self.cache.lock();
        cache.capacity = capacity;
        cache.trim();
    }

    /// Runs the statement from a cached plan. `None` means that the caller must plan it.
    pub(crate) fn run(
        &self,
        engine: &Engine,
        task: &Task,
        sql: &str,
        parameters: &[ScalarValue],
    ) -> Option<Result<Rows>> {
        let (key, literals) = Literals::take_from(sql, parameters)?;
        let mut cache = self.cache.lock();
        let (generation, Some(shape)) = (cache.generation, cache.shapes.get(&key).cloned()) else {
            cache.shapes.put(key, Shape { misses: Arc::new(1.into()), ..Shape::default() });
            cache.trim();
            return None;
        };
        drop(cache);
        if !shape.templates.iter().all(|template| template.is_current()) {
            self.cache.lock().shapes.pop(&key);
            return None;
        }
        if let Some(rows) = shape.templates.iter().find_map(|template| template.run(engine, task, &literals))
        {
            shape.misses.store(0, Ordering::Relaxed);
            return Some(rows);
        }
        let misses = shape.misses.fetch_add(1, Ordering::Relaxed) + 1;
        (misses > 1 && misses.is_power_of_two()).then_some(())?;
        let template = Arc::new(Template::plan(engine, task, sql, &literals)?);
        let mut cache = self.cache.lock();
        if cache.generation == generation
            && let Some(shape) = cache.shapes.get_mut(&key)
        {
            let newest_first = [&template].into_iter().chain(&*shape.templates);
            let templates = newest_first.take(MAX_TEMPLATES_A_SHAPE).cloned().collect();
            *shape = Shape { templates, ..Shape::default() };
        }
        drop(cache);
        template.run(engine, task, &literals)
    }
}

impl Cache {
    fn trim(&mut self) {
        while self.shapes.len() > self.capacity {
            self.shapes.pop_lru();
        }
    }
}

#[cfg(test)]
mod tests;
