//! A prepared statement, and what its client has been told about it.
//!
//! It is only its text: the engine's cache of shapes keeps the plans.

use std::cell::{OnceCell, RefCell};
use std::rc::Rc;

use bytes::Bytes;
use datafusion_postgres::pgwire::api::Type;
use datafusion_postgres::pgwire::error::{ErrorInfo, PgWireError, PgWireResult};
use knapdb::arrow::datatypes::{DataType, Schema};
use knapdb::{ScalarValue, extend};

use crate::catalog::type_tree;
use crate::client::{Client, Outcome};
use crate::errors::{self, error};
use crate::parameters::{KnownPlaces, Places, take_casts, with_usual_places};
use crate::results::{self, Heading};
use crate::values::{Decoder, element_type, wire_type};
use crate::{control, verbs};

/// A message of the protocol counts its parameters in 16 bits.
const MAX_PARAMETERS: usize = u16::MAX as usize;
/// Of a parameter's text, in an error.
const MAX_SHOWN_CHARACTERS: usize = 80;

pub(crate) struct Prepared {
    pub(crate) sql: String,
    /// For each parameter, the type that the client or a cast has named, if any.
    given: Vec<Option<Type>>,
    /// Those that the statement casts to `numeric`.
    numerics: Vec<usize>,
    /// How many of them reach the engine. A client may name more than the statement has.
    used: usize,
    /// Once the client has been told this, it holds for every run.
    described: OnceCell<Described>,
    /// The columns of the last portal that was described. A driver need not ask again for the next.
    told: RefCell<Option<Vec<Heading>>>,
}

pub(crate) struct Described {
    pub(crate) parameters: Vec<Type>,
    /// `None` if it returns no rows.
    pub(crate) columns: Option<Vec<Heading>>,
    places: Rc<Places>,
}

/// The parameters of one run.
pub(crate) struct Bound {
    pub(crate) values: Vec<ScalarValue>,
    places: Rc<Places>,
}

/// Whether the engine has it only as text.
fn is_kept_as_text(of: &Type) -> bool {
    matches!(element_type(of).as_ref().unwrap_or(of), &Type::UUID | &Type::JSON | &Type::JSONB)
}

impl Prepared {
    pub(crate) fn new(sql: &str, oids: &[u32]) -> Self {
        let numbers = extend::words(sql).filter_map(|word| word.strip_prefix('$')?.parse::<usize>().ok());
        // The parameters in a `PREPARE` are those of its `EXECUTE`.
        let used = numbers.max().filter(|_| verbs::verb(sql) != "PREPARE").unwrap_or(0).min(MAX_PARAMETERS);
        let mut given: Vec<_> =
            oids.iter().map(|&oid| Type::from_oid(oid).filter(|of| *of != Type::UNKNOWN)).collect();
        given.resize(used.max(oids.len()), None);
        if type_tree::is_asked_by(sql) {
            given.fill(Some(Type::OID_ARRAY));
        }
        let (sql, numerics) = if used > 0 { take_casts(sql, &mut given) } else { (sql.into(), Vec::new()) };
        Self { sql, given, numerics, used, described: OnceCell::new(), told: RefCell::default() }
    }

    pub(crate) fn is_empty(&self) -> bool {
        extend::words(&self.sql).next().is_none()
    }

    /// It is planned for them only if that can tell something about a parameter that is `wanted`.
    fn places(
        &self,
        client: &Client,
        known: &mut KnownPlaces,
        is_wanted: impl Fn(usize) -> bool,
    ) -> Rc<Places> {
        let has_forms = |of: &Type| {
            is_kept_as_text(of)
                || matches!(*of, Type::INTERVAL | Type::INTERVAL_ARRAY | Type::TIME | Type::TIME_ARRAY)
        };
        let given = &self.given[..self.used];
        let is_open = |at: usize| given[at].as_ref().is_none_or(has_forms) || self.numerics.contains(&at);
        match (0..self.used).any(|at| is_wanted(at) && is_open(at)) {
            true => known.of(client, &self.sql, given),
            false => Rc::default(),
        }
    }

    fn type_of(&self, at: usize, places: &Places) -> Option<Type> {
        self.given[at].clone().or_else(|| places.fields.get(at)?.as_deref().map(wire_type))
    }

    pub(crate) fn describe(&self, client: &mut Client, known: &mut KnownPlaces) -> PgWireResult<&Described> {
        if let Some(described) = self.described.get() {
            return Ok(described);
        }
        let places = self.places(client, known, |_| true);
        let parameters: Vec<_> =
            (0..self.given.len()).map(|at| self.type_of(at, &places).unwrap_or(Type::TEXT)).collect();
        let values =
            (0..self.used).map(|at| decoder(client, &places, at, false).null(&parameters[at])).collect();
        let bound = Bound { values, places };
        let returns_rows = client.returns_rows(&self.sql);
        let outcome = returns_rows.then(|| {
            control::run(client, &self.sql, &bound.values).or_else(|refusal| {
                let samples: Vec<_> = bound.values.iter().map(sample).collect();
                if samples.is_empty() || errors::is_cancellation(&refusal) {
                    Err(refusal)
                } else {
                    control::run(client, &self.sql, &samples).or(Err(refusal))
                }
            })
        });
        let columns = match outcome.transpose()? {
            Some(Outcome::Rows(schema, _)) => Some(self.columns(&schema, &bound)?),
            _ => None,
        };
        Ok(self.described.get_or_init(|| Described { parameters, columns, places: bound.places }))
    }

    pub(crate) fn bind(
        &self,
        client: &Client,
        known: &mut KnownPlaces,
        parameters: &[Option<Bytes>],
        codes: &[i16],
    ) -> PgWireResult<Bound> {
        let (wanted, count) = (self.given.len(), parameters.len());
        if count != wanted {
            return Err(error(
                errors::PROTOCOL_VIOLATION,
                format_args!("the statement takes {wanted} parameter(s), but was given {count}"),
            ));
        }
        let (is_binary, described) = (results::formats(codes, count, "parameters")?, self.described.get());
        let places = match described {
            Some(described) => Rc::clone(&described.places),
            None => self.places(client, known, |at| parameters[at].is_some()),
        };
        let value = |at: usize| {
            let of = self.type_of(at, &places).unwrap_or(Type::TEXT);
            let decoder = decoder(client, &places, at, is_binary[at]);
            let Some(bytes) = &parameters[at] else {
                // A NULL without a type fits any place, but would change the types that were promised.
                let has_promised = described.is_some_and(|described| described.columns.is_some());
                return Ok(if has_promised { decoder.null(&of) } else { ScalarValue::Null });
            };
            let is_padded = self.numerics.contains(&at) && !places.echoes.contains(&Some(at));
            let padded = |value| if is_padded { with_usual_places(value) } else { value };
            decoder.value(&of, bytes).map(padded).map_err(|fault| {
                let (code, message) = fault.explain(&of);
                let text = str::from_utf8(bytes).ok().filter(|_| !is_binary[at]);
                let shown =
                    text.map(|text| format!(": \"{text:.MAX_SHOWN_CHARACTERS$}\"")).unwrap_or_default();
                error(code, format_args!("parameter ${}: {message}{shown}", at + 1))
            })
        };
        Ok(Bound { values: (0..self.used).map(value).collect::<PgWireResult<_>>()?, places })
    }

    /// A UUID or JSON that is only passed back keeps its type.
    pub(crate) fn columns(&self, schema: &Schema, bound: &Bound) -> PgWireResult<Vec<Heading>> {
        let mut columns = results::columns(schema)?;
        for (column, echo) in columns.iter_mut().zip(&bound.places.echoes) {
            let given = echo.and_then(|at| self.given.get(at)?.clone()).filter(is_kept_as_text);
            if let Some(given) = given
                && matches!(column.of, Type::TEXT | Type::TEXT_ARRAY)
            {
                column.of = given;
            }
        }
        Ok(columns)
    }

    /// Fails if the client would take `columns` for others. `is_told` if it is about to be sent them.
    ///
    /// A client that asks for them with each run, as psycopg does, cannot misread them, and is not stopped.
    pub(crate) fn check(&self, columns: &[Heading], is_told: bool) -> PgWireResult<()> {
        if is_told {
            self.told.replace(Some(columns.to_vec()));
        }
        let told = self.told.borrow();
        match self.described.get().and_then(|described| described.columns.as_ref()).or(told.as_ref()) {
            Some(promised)
                if !promised.iter().map(|column| &column.of).eq(columns.iter().map(|column| &column.of)) =>
            {
                Err(stale_plan())
            }
            _ => Ok(()),
        }
    }
}

/// A value of the type of `null`, for a function that is not planned without one, as `ntile` and `date_part`.
fn sample(null: &ScalarValue) -> ScalarValue {
    let of = null.data_type();
    let value = match of {
        _ if of.is_numeric() => ScalarValue::new_one(&of),
        _ if of.is_string() => ScalarValue::from("day").cast_to(&of),
        DataType::Interval(_) => ScalarValue::from("1 day").cast_to(&of),
        _ => ScalarValue::new_default(&of),
    };
    value.unwrap_or_else(|_| null.clone())
}

/// Drivers know this error by its routine, and prepare the statement anew.
fn stale_plan() -> PgWireError {
    let message = "cached plan must not change result type".into();
    let mut info = ErrorInfo::new("ERROR".into(), errors::NOT_SUPPORTED.into(), message);
    info.routine = Some("RevalidateCachedQuery".into());
    PgWireError::UserError(Box::new(info))
}

fn decoder<'a>(client: &'a Client, places: &'a Places, at: usize, is_binary: bool) -> Decoder<'a> {
    let place =
        places.fields.get(at).and_then(Option::as_ref).map_or(&DataType::Null, |field| field.data_type());
    Decoder { zone: &client.variables.zone, has_set_zone: client.variables.has_set_zone, place, is_binary }
}
