//! The shape of JSON values, the type that holds them, and their arrays.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{ArrayRef, ListArray, StringViewArray, StructArray};
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::datatypes::{DataType, Field, Fields};

use super::tape::{ABSENT, Id, Kind, Tape};
use crate::job::Job;
use crate::text::{CHANGED, Fault};
use crate::types::{self, Evidence, Habits, Mark, Reading, Verdict};
use crate::{Options, names};

/// Objects with more keys than this between them are maps, not records.
pub(super) const MAX_KEYS: usize = 2000;

/// Keys in the order in which they were first seen, each with a `T`.
pub(super) struct Keyed<T> {
    places: HashMap<String, usize>,
    pub(super) entries: Vec<(String, T)>,
}

impl<T> Default for Keyed<T> {
    fn default() -> Self {
        Self { places: HashMap::new(), entries: Vec::new() }
    }
}

impl<T: Default> Keyed<T> {
    /// Most objects list their keys in one order, so `likely` saves a look-up.
    fn place(&mut self, key: &str, likely: usize) -> usize {
        if self.entries.get(likely).is_some_and(|(known, _)| known == key) {
            return likely;
        }
        self.places.get(key).copied().unwrap_or_else(|| {
            self.places.insert(key.to_owned(), self.entries.len());
            self.entries.push((key.to_owned(), T::default()));
            self.entries.len() - 1
        })
    }
}

/// For each key of the objects among `ids`, its values and which of the `ids` has each.
fn members(tape: &Tape, ids: &[Id]) -> Result<Keyed<Vec<(u32, Id)>>, Fault> {
    let mut members = Keyed::<Vec<(u32, Id)>>::default();
    for (row, &id) in (0..).zip(ids).filter(|(_, id)| tape.kind(**id) == Kind::Object) {
        let (mut children, mut likely) = (tape.children(id), 0);
        while let (Some(key), Some(value)) = (children.next(), children.next()) {
            let place = members.place(tape.text(key), likely);
            let (name, values) = &mut members.entries[place];
            if values.last().is_some_and(|(last, _)| *last == row) {
                return Err(Fault::at(
                    tape.offset(key),
                    "",
                    format!(" has the key {name:?} twice in one object"),
                ));
            }
            values.push((row, value));
            likely = place + 1;
        }
    }
    Ok(members)
}

fn items(tape: &Tape, ids: &[Id]) -> Vec<Id> {
    ids.iter().filter(|&&id| tape.kind(id) == Kind::List).flat_map(|&id| tape.children(id)).collect()
}

/// What has been seen at one place in the rows.
#[derive(Default)]
pub(super) struct Shape {
    /// A bit for each `Kind` but null.
    kinds: u8,
    scalars: Evidence,
    items: Option<Box<Shape>>,
    pub(super) members: Keyed<Shape>,
    pub(super) is_map: bool,
}

impl Shape {
    pub(super) fn of(tape: &Tape, ids: &[Id], options: &Options) -> Result<Self, Fault> {
        let kinds = ids.iter().fold(0, |kinds, &id| kinds | bit(tape.kind(id))) & !bit(Kind::Null);
        let mut shape = Self { kinds, ..Self::default() };
        if shape.is_only(Kind::List) {
            shape.items = Some(Box::new(Self::of(tape, &items(tape, ids), options)?));
        } else if shape.is_only(Kind::Object) {
            let members = members(tape, ids)?;
            shape.is_map = members.entries.len() > MAX_KEYS;
            for (key, values) in members.entries.into_iter().filter(|_| !shape.is_map) {
                let place = shape.members.place(&key, 0);
                let ids: Vec<_> = values.into_iter().map(|(_, id)| id).collect();
                shape.members.entries[place].1 = Self::of(tape, &ids, options)?;
            }
        } else {
            // A number of JSON has a point, whatever the options say.
            let numbers = types::readings(|reading| matches!(reading, Reading::Number(_)));
            let comma = types::readings(|reading| reading == Reading::Number(Mark::Comma));
            let ruled_out = types::ruled_out_everywhere(options) & !numbers | comma;
            shape.scalars = Evidence::of(ids.iter().map(|&id| tape.text(id)), ruled_out, options).0;
        }
        Ok(shape)
    }

    pub(super) fn add(&mut self, later: Self) {
        self.kinds |= later.kinds;
        self.scalars.add(&later.scalars);
        if let Some(items) = later.items {
            self.items.get_or_insert_default().add(*items);
        }
        for (likely, (key, shape)) in later.members.entries.into_iter().enumerate() {
            let place = self.members.place(&key, likely);
            self.members.entries[place].1.add(shape);
        }
        self.is_map |= later.is_map || self.members.entries.len() > MAX_KEYS;
        if self.is_map {
            self.members = Keyed::default();
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.kinds == 0
    }

    pub(super) fn is_only(&self, kind: Kind) -> bool {
        self.kinds == bit(kind)
    }

    /// How to read the values at `path`, which is empty for whole rows.
    pub(super) fn plan(&self, path: &str, job: &Job) -> Recipe {
        let has = |kind| self.kinds & bit(kind) != 0;
        match &self.items {
            _ if !path.is_empty() && job.options.keeps_as_text(path) => Recipe::Text,
            Some(items) if self.is_only(Kind::List) => {
                Recipe::List(Box::new(items.plan(&format!("{path}[]"), job)))
            }
            _ if self.is_only(Kind::Object) && !self.members.entries.is_empty() => {
                let keys = self.members.entries.iter().map(|(key, _)| key.as_str());
                let members =
                    self.members.entries.iter().zip(names::unique(keys)).map(|((key, shape), name)| {
                        let plan = shape.plan(
                            &if path.is_empty() { name.clone() } else { format!("{path}.{name}") },
                            job,
                        );
                        (Field::new(name, plan.data_type(), true), (key.clone(), plan))
                    });
                let (fields, members): (Vec<_>, _) = members.unzip();
                Recipe::Struct(fields.into(), members)
            }
            _ if has(Kind::List) || has(Kind::Object) => {
                if self.is_map || !self.is_only(Kind::Object) {
                    let reason = if self.is_map { "has too many keys" } else { "mixes kinds of values" };
                    job.warn(
                        job.path,
                        format_args!("the column {path:?} {reason}, so it was read as JSON text"),
                    );
                }
                Recipe::Text
            }
            _ => {
                // Strings alone may be dates, but are never numbers or truth values.
                let mut evidence = self.scalars.clone();
                evidence.rule_out(types::readings(|reading| match reading {
                    Reading::Boolean => !has(Kind::Boolean),
                    Reading::Number(_) => !has(Kind::Number),
                    Reading::Date(_) => false,
                }));
                let verdict = types::decide(path, &[(&evidence, Habits::default())], job);
                if verdict.is_text() { Recipe::Text } else { Recipe::Typed(verdict) }
            }
        }
    }
}

fn bit(kind: Kind) -> u8 {
    1 << kind as u8
}

pub(super) enum Recipe {
    Text,
    Typed(Verdict),
    List(Box<Recipe>),
    /// The fields, and the key and the plan of each.
    Struct(Fields, Vec<(String, Recipe)>),
}

impl Recipe {
    pub(super) fn data_type(&self) -> DataType {
        match self {
            Self::Text => DataType::Utf8View,
            Self::Typed(verdict) => verdict.data_type.clone(),
            Self::List(items) => DataType::new_list(items.data_type(), true),
            Self::Struct(fields, _) => DataType::Struct(fields.clone()),
        }
    }

    pub(super) fn array(&self, tape: &Tape, ids: &[Id], options: &Options) -> Result<ArrayRef, Fault> {
        let is_present = |&id: &Id| tape.kind(id) != Kind::Null;
        let nulls = || {
            Some(ids.iter().map(is_present).collect::<NullBuffer>()).filter(|nulls| nulls.null_count() > 0)
        };
        Ok(match self {
            Self::Text => {
                let text =
                    |id: &Id| Some(tape.text(*id)).filter(|text| is_present(id) && !options.is_null(text));
                Arc::new(ids.iter().map(text).collect::<StringViewArray>())
            }
            Self::Typed(verdict) => verdict.read(0, ids.iter().map(|&id| tape.text(id)), options)?,
            Self::List(plan) => {
                let offsets = OffsetBuffer::from_lengths(ids.iter().map(|&id| tape.children(id).count()));
                let (item, values) = (
                    Field::new_list_field(plan.data_type(), true),
                    plan.array(tape, &items(tape, ids), options)?,
                );
                Arc::new(ListArray::try_new(Arc::new(item), offsets, values, nulls()).map_err(|_| CHANGED)?)
            }
            Self::Struct(fields, plans) => {
                let members = members(tape, ids)?;
                let children = plans.iter().map(|(key, plan)| {
                    let mut own = vec![ABSENT; ids.len()];
                    for &(row, id) in
                        members.places.get(key).into_iter().flat_map(|&place| &members.entries[place].1)
                    {
                        own[row as usize] = id;
                    }
                    plan.array(tape, &own, options)
                });
                Arc::new(StructArray::try_new(fields.clone(), children.collect::<Result<_, _>>()?, nulls())?)
            }
        })
    }
}
