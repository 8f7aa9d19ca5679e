//! Seeded tables of every key type, and seeded queries over them.

use std::sync::Arc;

use fastrand::Rng;
use knapdb::arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray};
use knapdb::arrow::compute::{CastOptions, cast_with_options};
use knapdb::arrow::datatypes::{DataType, TimeUnit};

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Number,
    /// A number whose sum would overflow or be rounded.
    Unsummable,
    Moment(&'static str),
    Text,
}

pub(crate) struct Column {
    pub(crate) name: &'static str,
    data_type: DataType,
    kind: Kind,
    value: fn(&mut Rng) -> String,
}

fn pick<T: Copy>(rng: &mut Rng, items: &[T]) -> T {
    items[rng.usize(..items.len())]
}

fn word(rng: &mut Rng, longest: usize) -> String {
    (0..rng.usize(..=longest)).map(|_| pick(rng, &['a', 'a', 'a', 'b', 'é', '~'])).collect()
}

fn quarters(rng: &mut Rng) -> String {
    (f64::from(rng.i32(-4000..4000)) / 4.0).to_string()
}

fn moment(rng: &mut Rng) -> String {
    format!("{}-0{}-1{} 0{}:00:00", rng.u32(1968..1973), rng.u32(1..4), rng.u32(..3), rng.u32(..3))
}

pub(crate) fn columns() -> Vec<Column> {
    use DataType::*;
    use Kind::*;
    let column = |name, data_type, kind, value| Column { name, data_type, kind, value };
    vec![
        column("i8", Int8, Number, |rng| rng.i8(..).to_string()),
        column("u16", UInt16, Number, |rng| (rng.u16(..) >> rng.u32(..16)).to_string()),
        column("i32", Int32, Number, |rng| rng.i32(..).to_string()),
        column("narrow", Int64, Number, |rng| (rng.i64(..500).rem_euclid(500) + (1 << 36)).to_string()),
        column("i64", Int64, Unsummable, |rng| {
            (pick(rng, &[i64::MIN + 2, 0, 1 << 53, i64::MAX - 2]) + rng.i64(-2..=2)).to_string()
        }),
        column("u64", UInt64, Unsummable, |rng| (rng.u64(..) >> pick(rng, &[0, 1, 60])).to_string()),
        column("f32", Float32, Number, quarters),
        column("f64", Float64, Number, quarters),
        column("wild", Float32, Unsummable, |rng| {
            pick(rng, &["NaN", "inf", "-inf", "0", "0.1", "-1e-40", "3e38"]).into()
        }),
        column("money", Decimal128(10, 2), Number, quarters),
        column("vast", Decimal128(30, 0), Unsummable, |rng| {
            (rng.i128(-3..3) * 10i128.pow(28) + rng.i128(..9).rem_euclid(9)).to_string()
        }),
        column("day", Date32, Moment("DATE"), |rng| moment(rng)[..10].into()),
        column("stamp", Timestamp(TimeUnit::Millisecond, None), Moment("TIMESTAMP"), moment),
        column("zoned", Timestamp(TimeUnit::Microsecond, Some("+02:00".into())), Moment("TIMESTAMP"), moment),
        column("clock", Time64(TimeUnit::Nanosecond), Moment("TIME"), |rng| moment(rng)[11..].into()),
        column("code", Utf8View, Text, |rng| word(rng, 2)),
        column("label", Utf8, Text, |rng| format!("customer-{}", word(rng, 4))),
        column("essay", Utf8View, Text, |rng| word(rng, 14)),
        column("padded", LargeUtf8, Text, |rng| word(rng, 1) + pick(rng, &["", "\0", "\0\0"])),
    ]
}

/// `rows` rows of `columns` in batches of uneven length, after a column `id` that counts them.
pub(crate) fn batches(rng: &mut Rng, columns: &[Column], rows: usize) -> Vec<RecordBatch> {
    let mut arrays = vec![("id", Arc::new(Int64Array::from_iter_values(0..rows as i64)) as ArrayRef, true)];
    for column in columns {
        let null_percent = pick(rng, &[0, 0, 10, 90]);
        let texts: StringArray =
            (0..rows).map(|_| (rng.u32(..100) >= null_percent).then(|| (column.value)(rng))).collect();
        let strict = CastOptions { safe: false, ..CastOptions::default() };
        arrays.push((column.name, cast_with_options(&texts, &column.data_type, &strict).unwrap(), true));
    }
    let (whole, mut start) = (RecordBatch::try_from_iter_with_nullable(arrays).unwrap(), 0);
    let mut batches = vec![whole.slice(0, 0)];
    while start < rows {
        let len = rng.usize(1..=rows.div_ceil(2)).min(rows - start);
        batches.push(whole.slice(start, len));
        start += len;
    }
    batches
}

impl Column {
    /// A constant near the column's values, not always of its type.
    pub(crate) fn constant(&self, rng: &mut Rng) -> String {
        let value = (self.value)(rng);
        match (self.kind, rng.u32(..12)) {
            (Kind::Text, 0) => format!("'{}'", word(rng, 20)),
            (Kind::Text, _) | (Kind::Moment(_), 0..6) => format!("'{value}'"),
            (Kind::Moment("DATE"), 6) => format!("TIMESTAMP '{}'", moment(rng)),
            (Kind::Moment(name), _) => format!("{name} '{value}'"),
            _ if value.ends_with(char::is_alphabetic) => format!("CAST('{value}' AS DOUBLE)"),
            _ if self.name == "vast" => format!("CAST('{value}' AS DECIMAL(30,0))"),
            (_, 0) => {
                pick(rng, &["300", "-1", "0", "3000000000", "18446744073709551615", "-9223372036854775808"])
                    .into()
            }
            (_, 1) if !value.contains(['.', 'e']) => format!("{value}.5"),
            _ => value,
        }
    }

    pub(crate) fn test(&self, rng: &mut Rng, depth: u32) -> String {
        let (name, not) = (self.name, pick(rng, &["", "", "", "NOT "]));
        match rng.u32(..if depth == 0 { 9 } else { 11 }) {
            0..3 => {
                format!("{name} {} {}", pick(rng, &["=", "<>", "<", "<=", ">", ">="]), self.constant(rng))
            }
            3 => format!("{} {} {name}", self.constant(rng), pick(rng, &["=", "<", ">="])),
            4..6 => format!("{name} {not}BETWEEN {} AND {}", self.constant(rng), self.constant(rng)),
            6 => {
                let list: Vec<_> = (0..pick(rng, &[1, 3, 6, 40])).map(|_| self.constant(rng)).collect();
                format!("{name} {not}IN ({}{})", list.join(", "), pick(rng, &["", "", "", ", NULL"]))
            }
            7 if self.kind == Kind::Text => {
                format!("{name} {not}LIKE '{}{}'", (self.value)(rng), pick(rng, &["%", "%", "", "_%"]))
            }
            7 => format!("{name} = {}", self.constant(rng)),
            8 => format!("{name} IS {not}NULL"),
            _ => format!(
                "{not}({} {} {})",
                self.test(rng, depth - 1),
                pick(rng, &["OR", "OR", "AND"]),
                self.test(rng, depth - 1)
            ),
        }
    }

    fn aggregate(&self, rng: &mut Rng) -> String {
        let functions = ["count", "min", "max", "sum", "avg"];
        format!("{}({})", pick(rng, &functions[..if self.kind == Kind::Number { 5 } else { 3 }]), self.name)
    }
}

/// A query over the table `t` whose rows, and their order, are fully determined.
pub(crate) fn query(rng: &mut Rng, columns: &[Column]) -> String {
    let any = |rng: &mut Rng| &columns[rng.usize(..columns.len())];
    let key = any(rng);
    let mut terms = vec![key.test(rng, 2)];
    match rng.u32(..10) {
        0 | 1 => terms.push(any(rng).test(rng, 1)),
        2 => terms.push(format!("id < {}", rng.u32(..20_000))),
        3 => terms.push("id % 3 = 1".into()),
        4 => terms = vec!["true".into()],
        _ => {}
    }
    let filter = format!("FROM t WHERE {}", terms.join(" AND "));
    let order = format!("{} {}", pick(rng, &["ASC", "DESC"]), pick(rng, &["NULLS FIRST", "NULLS LAST"]));
    let (other, limit) = (any(rng), pick(rng, &[1, 3, 50]));
    match rng.u32(..11) {
        9.. if ![key.name, other.name].contains(&"wild") && !other.name.starts_with('f') => {
            format!(
                "SELECT {}, count(*), {}, {} {filter} GROUP BY 1 ORDER BY 1 {order}",
                other.name,
                key.aggregate(rng),
                other.aggregate(rng)
            )
        }
        0..3 => format!(
            "SELECT count(*), {}, {}, {} {filter}",
            key.aggregate(rng),
            other.aggregate(rng),
            any(rng).aggregate(rng)
        ),
        3 => format!("SELECT id, {} {filter}", other.name),
        4 => format!("SELECT id, {} {filter} LIMIT {limit} OFFSET {}", other.name, rng.u32(..3)),
        // The oracle is wrong on NaN and the infinities in a group; `nans.slt` covers those.
        5 if key.name != "wild" => {
            format!("SELECT id % 3, {} {filter} GROUP BY 1 ORDER BY 1", key.aggregate(rng))
        }
        6 => format!("SELECT id {filter} ORDER BY {} {order}, id DESC LIMIT {limit}", key.name),
        7 => format!("SELECT id {filter} ORDER BY {} {order}, id LIMIT {limit} OFFSET 2", other.name),
        _ => format!("SELECT {0} {filter} ORDER BY {0} {order} LIMIT {limit}", pick(rng, &[key, other]).name),
    }
}
