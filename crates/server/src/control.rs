//! The statements that are about the connection, and not about data.

use std::sync::Arc;

use datafusion_postgres::pgwire::api::results::Tag;
use datafusion_postgres::pgwire::error::PgWireResult;
use knapdb::arrow::array::{ArrayRef, RecordBatch, StringArray};
use knapdb::{ScalarValue, extend};

use crate::client::{Client, Ended, Outcome};
use crate::errors::{self, error, of_engine};
use crate::variables::{self, DEFAULT_READ_ONLY, READ_ONLY, Transaction, Variables, ZONE};
use crate::verbs;
use crate::zone::Zone;

/// Runs any statement.
pub(crate) fn run(client: &mut Client, sql: &str, parameters: &[ScalarValue]) -> PgWireResult<Outcome> {
    client.start_clock();
    let verb = verbs::verb(sql);
    let control = match &*verb {
        "BEGIN" | "START" => begin,
        "COMMIT" | "END" | "ROLLBACK" | "ABORT" => finish,
        "SET" | "RESET" => set,
        "SHOW" => show,
        "DEALLOCATE" => deallocate,
        "DISCARD" => discard,
        "CLOSE" => close,
        "SAVEPOINT" | "RELEASE" | "UNLISTEN" => return Ok(Outcome::Done(Tag::new(&verb), Ended::Nothing)),
        _ => return client.query(sql, parameters),
    };
    let words: Vec<_> = extend::words(sql).skip(1).collect();
    control(client, &verb, &words)?.map_or_else(|| client.query(sql, parameters), Ok)
}

/// `None` if the statement is the engine's after all.
type Handled = PgWireResult<Option<Outcome>>;

fn done(tag: &str, ended: Ended) -> Handled {
    Ok(Some(Outcome::Done(Tag::new(tag), ended)))
}

fn has(words: &[&str], word: &str) -> bool {
    words.iter().any(|own| own.eq_ignore_ascii_case(word))
}

/// Applies `READ ONLY`, `ISOLATION LEVEL` and the like. `variable` is the one for the former.
fn set_modes(variables: &mut Variables, variable: &str, words: &[&str]) -> PgWireResult<()> {
    const MODES: [&str; 15] = [
        ",",
        "as",
        "characteristics",
        "committed",
        "deferrable",
        "isolation",
        "level",
        "not",
        "only",
        "read",
        "session",
        "transaction",
        "uncommitted",
        "work",
        "write",
    ];
    if has(words, "serializable") || has(words, "repeatable") {
        return Err(error(
            errors::NOT_SUPPORTED,
            "each statement commits alone, so the only isolation is READ COMMITTED",
        ));
    }
    if let Some(word) = words.iter().find(|word| !has(&MODES, word)) {
        return Err(error(errors::SYNTAX, format_args!("syntax error: {word} is no mode of a transaction")));
    }
    let Some(access) = words.iter().rfind(|word| has(&["only", "write"], word)) else { return Ok(()) };
    let value = if access.eq_ignore_ascii_case("only") { "on" } else { "off" };
    variables.set(variable, value).map_err(|message| error(errors::BAD_VALUE, message))
}

fn begin(client: &mut Client, _verb: &str, words: &[&str]) -> Handled {
    let (before, is_read_only) = (client.variables.transaction, client.variables.is_read_only());
    client.variables.transaction.get_or_insert(Transaction { is_read_only, has_changed: false });
    // SQLite's words for when to lock have nothing to act on.
    let modes: Vec<_> =
        words.iter().copied().filter(|word| !has(&["deferred", "immediate", "exclusive"], word)).collect();
    set_modes(&mut client.variables, READ_ONLY, &modes)
        .inspect_err(|_| client.variables.transaction = before)?;
    done("BEGIN", Ended::Nothing)
}

fn finish(client: &mut Client, verb: &str, words: &[&str]) -> Handled {
    let (is_rollback, is_partial) = (matches!(verb, "ROLLBACK" | "ABORT"), has(words, "to"));
    let finished = client.variables.transaction;
    if !is_partial {
        let next = finished.filter(|_| has(words, "chain") && !has(words, "no"));
        client.variables.transaction = next.map(|next| Transaction { has_changed: false, ..next });
    }
    if is_rollback && finished.is_some_and(|finished| finished.has_changed) {
        return Err(error(
            errors::NOT_SUPPORTED,
            "nothing was rolled back: each statement commits alone, so the changes stand",
        ));
    }
    done(
        if is_rollback { "ROLLBACK" } else { "COMMIT" },
        if is_partial { Ended::Nothing } else { Ended::Portal(None) },
    )
}

fn unquoted(word: &str) -> String {
    let inside =
        |quote: &str| Some(word.strip_prefix(quote)?.strip_suffix(quote)?.replace(&quote.repeat(2), quote));
    inside("'").or_else(|| inside("\"")).unwrap_or_else(|| word.into())
}

fn set(client: &mut Client, verb: &str, words: &[&str]) -> Handled {
    let (name, rest) = variables::named(words);
    let is_sign = |word: &&str| *word == "=" || word.eq_ignore_ascii_case("to");
    let value = &rest[usize::from(rest.first().is_some_and(is_sign))..];
    let is_default =
        matches!(value, [only] if has(&["default"], only) || (name == ZONE && has(&["local"], only)));
    match (verb, &*name) {
        ("SET", "local") => {
            return Err(error(
                errors::NOT_SUPPORTED,
                "each statement commits alone, so there is no SET LOCAL; use SET",
            ));
        }
        ("SET", "characteristics") => set_modes(&mut client.variables, DEFAULT_READ_ONLY, words)?,
        ("SET", _) if has(&words[..words.len() - rest.len()], "transaction") => {
            set_modes(&mut client.variables, READ_ONLY, words)?;
        }
        ("RESET", "all") => client.reset()?,
        _ if !Variables::knows(&name) => return Ok(None),
        _ if verb == "RESET" || is_default => client.variables.reset(&name, &client.startup.variables),
        _ => {
            let value = match value {
                [first, offset, ..] if name == ZONE && has(&["interval"], first) => {
                    Zone::of_interval(&unquoted(offset)).map_or_else(|| value.join(" "), |zone| zone.name)
                }
                _ => {
                    value.iter().map(|word| if *word == "," { ", ".into() } else { unquoted(word) }).collect()
                }
            };
            client.variables.set(&name, &value).map_err(|message| error(errors::BAD_VALUE, message))?;
        }
    }
    if name == ZONE {
        client.give_engine_zone()?;
    }
    done(verb, Ended::Nothing)
}

fn show(client: &mut Client, _verb: &str, words: &[&str]) -> Handled {
    let Some((name, value)) = client.variables.show(words) else { return Ok(None) };
    let row = RecordBatch::try_from_iter([(name, Arc::new(StringArray::from(vec![value])) as ArrayRef)]);
    Ok(Some(Outcome::of_batch(row.map_err(of_engine)?)))
}

fn forget_prepares(client: &mut Client) -> PgWireResult<()> {
    let names: Vec<_> =
        client.prepares.values().filter_map(|sql| extend::words(sql).nth(1).map(str::to_owned)).collect();
    names.iter().try_for_each(|name| client.query(&format!("DEALLOCATE {name}"), &[]).map(drop))
}

fn deallocate(client: &mut Client, _verb: &str, words: &[&str]) -> Handled {
    match words.last() {
        Some(all) if has(&["all"], all) => {
            forget_prepares(client)?;
            done("DEALLOCATE ALL", Ended::Statement(None))
        }
        Some(name) if !client.prepares.contains_key(&verbs::name(name)) => {
            done("DEALLOCATE", Ended::Statement(Some(unquoted(name))))
        }
        _ => Ok(None),
    }
}

fn discard(client: &mut Client, _verb: &str, words: &[&str]) -> Handled {
    match &*words.join(" ").to_uppercase() {
        "ALL" if client.variables.transaction.is_some() => {
            Err(error(errors::IN_TRANSACTION, "DISCARD ALL cannot run inside a transaction block"))
        }
        "ALL" => {
            forget_prepares(client)?;
            client.reset()?;
            done("DISCARD ALL", Ended::Everything)
        }
        // No plan outlives its tables, and there is nothing of the other kinds.
        kind @ ("PLANS" | "SEQUENCES" | "TEMP" | "TEMPORARY") => {
            done(&format!("DISCARD {kind}"), Ended::Nothing)
        }
        _ => Ok(None),
    }
}

fn close(_client: &mut Client, _verb: &str, words: &[&str]) -> Handled {
    match words {
        [all] if has(&["all"], all) => done("CLOSE CURSOR ALL", Ended::Portal(None)),
        [name] => done("CLOSE CURSOR", Ended::Portal(Some(unquoted(name)))),
        _ => Ok(None),
    }
}
