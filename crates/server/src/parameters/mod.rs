//! The types of a statement's parameters, where the client leaves them open.

mod casts;
mod places;

use std::num::NonZeroUsize;
use std::rc::Rc;

use datafusion_postgres::pgwire::api::Type;
use lru::LruCache;

pub(crate) use self::casts::{take_casts, with_usual_places};
pub(crate) use self::places::Places;
use crate::client::Client;

const MAX_KEPT_STATEMENTS: NonZeroUsize = NonZeroUsize::new(256).unwrap();
const MAX_KEPT_STATEMENT_BYTES: usize = 1 << 14;

/// Saves planning a statement for its types each time that it is sent.
pub(crate) struct KnownPlaces {
    generation: u64,
    by_statement: LruCache<(String, Vec<Option<Type>>), Rc<Places>>,
}

impl KnownPlaces {
    pub(crate) fn new() -> Self {
        Self { generation: 0, by_statement: LruCache::new(MAX_KEPT_STATEMENTS) }
    }

    /// A statement that cannot be planned has none. Running it will say why.
    pub(crate) fn of(&mut self, client: &Client, sql: &str, given: &[Option<Type>]) -> Rc<Places> {
        let (generation, key) = (client.generation(), (sql.to_owned(), given.to_vec()));
        if std::mem::replace(&mut self.generation, generation) != generation {
            self.by_statement.clear();
        }
        if let Some(places) = self.by_statement.get(&key) {
            return Rc::clone(places);
        }
        client.start_clock();
        let Ok(plan) = client.plan(sql, given.len()) else { return Rc::default() };
        let places = Rc::new(Places::of(&plan, given, &client.variables.zone));
        if sql.len() <= MAX_KEPT_STATEMENT_BYTES {
            self.by_statement.put(key, Rc::clone(&places));
        }
        places
    }
}
