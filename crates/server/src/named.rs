//! A connection's prepared statements, or its portals, within the limit on their number.

use std::collections::HashMap;

use datafusion_postgres::pgwire::error::{PgWireError, PgWireResult};

use crate::errors::{self, error};

/// Besides the one that has no name.
const MAX_NAMES: usize = 1000;

pub(crate) struct Named<T> {
    by_name: HashMap<Option<String>, T>,
    kind: &'static str,
    /// That of the error for a name that none has.
    code: &'static str,
}

impl<T> Named<T> {
    pub(crate) fn new(kind: &'static str, code: &'static str) -> Self {
        Self { by_name: HashMap::new(), kind, code }
    }

    pub(crate) fn put(&mut self, name: Option<String>, value: T) -> PgWireResult<()> {
        let names = self.by_name.len() - usize::from(self.by_name.contains_key(&None));
        if name.is_some() && names >= MAX_NAMES && !self.by_name.contains_key(&name) {
            return Err(error(
                errors::PAST_A_LIMIT,
                format_args!("a connection may hold {MAX_NAMES} prepared statements, and as many portals"),
            ));
        }
        self.by_name.insert(name, value);
        Ok(())
    }

    fn missing(&self, name: &Option<String>) -> PgWireError {
        error(
            self.code,
            format_args!("{} {:?} does not exist", self.kind, name.as_deref().unwrap_or_default()),
        )
    }

    pub(crate) fn get(&self, name: &Option<String>) -> PgWireResult<&T> {
        self.by_name.get(name).ok_or_else(|| self.missing(name))
    }

    pub(crate) fn take(&mut self, name: &Option<String>) -> PgWireResult<T> {
        self.by_name.remove(name).ok_or_else(|| self.missing(name))
    }

    /// Drops the one that SQL names, or else all that SQL can name.
    pub(crate) fn end(&mut self, name: Option<String>) -> PgWireResult<()> {
        let Some(name) = name else {
            self.by_name.retain(|name, _| name.is_none());
            return Ok(());
        };
        let lower = Some(name.to_lowercase());
        self.take(&Some(name)).or_else(|_| self.take(&lower)).map(drop)
    }

    pub(crate) fn clear(&mut self) {
        self.by_name.clear();
    }
}
