//! Which of PostgreSQL's types stands for which of Arrow's.

use datafusion_postgres::arrow_pg::datatypes::{PG_OID_ALIAS_KEY, is_pg_char_field, pg_type_for_alias_kind};
use datafusion_postgres::pgwire::api::Type;
use knapdb::arrow::datatypes::{DataType, Field, IntervalUnit, TimeUnit};

use crate::zone::Zone;

/// Of an array in PostgreSQL.
pub(super) const MAX_DIMENSIONS: usize = 6;
/// Each type, and that of its arrays.
const ARRAYS: [(Type, Type); 22] = [
    (Type::BOOL, Type::BOOL_ARRAY),
    (Type::BPCHAR, Type::BPCHAR_ARRAY),
    (Type::BYTEA, Type::BYTEA_ARRAY),
    (Type::CHAR, Type::CHAR_ARRAY),
    (Type::DATE, Type::DATE_ARRAY),
    (Type::FLOAT4, Type::FLOAT4_ARRAY),
    (Type::FLOAT8, Type::FLOAT8_ARRAY),
    (Type::INT2, Type::INT2_ARRAY),
    (Type::INT4, Type::INT4_ARRAY),
    (Type::INT8, Type::INT8_ARRAY),
    (Type::INTERVAL, Type::INTERVAL_ARRAY),
    (Type::JSON, Type::JSON_ARRAY),
    (Type::JSONB, Type::JSONB_ARRAY),
    (Type::NAME, Type::NAME_ARRAY),
    (Type::NUMERIC, Type::NUMERIC_ARRAY),
    (Type::OID, Type::OID_ARRAY),
    (Type::TEXT, Type::TEXT_ARRAY),
    (Type::TIME, Type::TIME_ARRAY),
    (Type::TIMESTAMP, Type::TIMESTAMP_ARRAY),
    (Type::TIMESTAMPTZ, Type::TIMESTAMPTZ_ARRAY),
    (Type::UUID, Type::UUID_ARRAY),
    (Type::VARCHAR, Type::VARCHAR_ARRAY),
];

/// `None` unless it is a type of arrays.
pub(crate) fn element_type(array: &Type) -> Option<Type> {
    ARRAYS.iter().find(|(_, own)| own == array).map(|(element, _)| element.clone())
}

pub(super) fn is_uuid(field: &Field) -> bool {
    field.extension_type_name() == Some("arrow.uuid")
}

/// The type that holds every value of `field`. What PostgreSQL has nothing like is JSON.
pub(crate) fn wire_type(field: &Field) -> Type {
    nested_type(field, field.data_type(), 0)
}

fn nested_type(field: &Field, data_type: &DataType, dimensions: usize) -> Type {
    use DataType::*;
    let element = match data_type {
        Dictionary(_, values) => return nested_type(field, values, dimensions),
        RunEndEncoded(_, values) => return nested_type(field, values.data_type(), dimensions),
        List(item) | LargeList(item) | ListView(item) | LargeListView(item) | FixedSizeList(item, _) => {
            return nested_type(item, item.data_type(), dimensions + 1);
        }
        Struct(_) | Map(..) | Union(..) => return Type::JSON,
        Boolean => Type::BOOL,
        // `pg_catalog` marks its columns of `oid`, `regclass` and the like, and of `"char"`.
        Int32 if dimensions == 0 => {
            let alias = field.metadata().get(PG_OID_ALIAS_KEY);
            alias.and_then(|alias| pg_type_for_alias_kind(alias)).unwrap_or(Type::INT4)
        }
        Utf8 | LargeUtf8 | Utf8View if is_pg_char_field(field) => Type::CHAR,
        Int8 | UInt8 | Int16 => Type::INT2,
        UInt16 | Int32 => Type::INT4,
        UInt32 | Int64 => Type::INT8,
        UInt64 | Decimal32(..) | Decimal64(..) | Decimal128(..) | Decimal256(..) => Type::NUMERIC,
        Float16 | Float32 => Type::FLOAT4,
        Float64 => Type::FLOAT8,
        Null | Utf8 | LargeUtf8 | Utf8View => Type::TEXT,
        FixedSizeBinary(16) if is_uuid(field) => Type::UUID,
        Binary | LargeBinary | BinaryView | FixedSizeBinary(_) => Type::BYTEA,
        Date32 | Date64 => Type::DATE,
        Time32(_) | Time64(_) => Type::TIME,
        Timestamp(_, None) => Type::TIMESTAMP,
        Timestamp(_, Some(_)) => Type::TIMESTAMPTZ,
        Interval(_) | Duration(_) => Type::INTERVAL,
    };
    match ARRAYS.iter().find(|(own, _)| *own == element) {
        _ if dimensions == 0 => element,
        Some((_, array)) if dimensions <= MAX_DIMENSIONS => array.clone(),
        _ => Type::JSON,
    }
}

/// What a parameter of this type is to the engine, but for a number's digits and a time's unit.
pub(crate) fn arrow_type(of: &Type, zone: &Zone) -> DataType {
    match *of {
        Type::BOOL => DataType::Boolean,
        // Drivers choose a number's width by its size. One width for all lets one cached plan serve them.
        Type::INT2 | Type::INT4 | Type::INT8 | Type::OID => DataType::Int64,
        Type::FLOAT4 => DataType::Float32,
        Type::FLOAT8 => DataType::Float64,
        Type::NUMERIC => DataType::Decimal128(1, 0),
        Type::BYTEA => DataType::Binary,
        Type::DATE => DataType::Date32,
        Type::TIME => DataType::Time64(TimeUnit::Nanosecond),
        Type::TIMESTAMP => DataType::Timestamp(TimeUnit::Microsecond, None),
        Type::TIMESTAMPTZ => DataType::Timestamp(TimeUnit::Microsecond, Some(zone.in_arrow().into())),
        Type::INTERVAL => DataType::Interval(IntervalUnit::MonthDayNano),
        _ => {
            element_type(of).map_or(DataType::Utf8, |item| DataType::new_list(arrow_type(&item, zone), true))
        }
    }
}
