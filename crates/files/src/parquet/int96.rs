//! The timestamps of Impala, Hive and Spark. As nanoseconds they wrap outside 1677 to 2262, so a
//! column with such a date is read as microseconds.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, FieldRef, TimeUnit};
use knapdb_index::Workers;
use knapdb_kernels::SEGMENT_ROWS;
use parquet::arrow::arrow_reader::ArrowReaderMetadata;
use parquet::basic::Type;
use parquet::column::reader::ColumnReaderImpl;
use parquet::data_type::Int96Type;
use parquet::file::metadata::RowGroupMetaData;
use parquet::file::reader::ChunkReader;
use parquet::file::serialized_reader::SerializedPageReader;

use super::Open;
use crate::error::Cause;
use crate::input::Input;
use crate::job::Job;

const NANOS_PER_MICRO: i64 = 1000;

#[derive(Clone, Copy, Default)]
struct Reach {
    wraps: bool,
    has_nanos: bool,
}

/// The file's fields, with units that hold their timestamps.
pub(super) fn fields_that_fit<R: ChunkReader + 'static>(
    input: &Input,
    written: &ArrowReaderMetadata,
    open: Open<R>,
    job: &Job,
    workers: &Workers,
) -> Result<Vec<Field>, Cause> {
    let mut wraps = Vec::new();
    for (leaf, column) in written.parquet_schema().columns().iter().enumerate() {
        let groups =
            if column.physical_type() == Type::INT96 { written.metadata().row_groups() } else { &[] };
        let reaches = workers.map(workers.threads(), groups, |group| reach(group, leaf, open, job));
        let reaches = reaches.into_iter().collect::<Result<Vec<_>, _>>()?;
        wraps.push(reaches.iter().any(|reach| reach.wraps));
        if wraps[leaf] && reaches.iter().any(|reach| reach.has_nanos) {
            let warning = format!(
                "the column {:?} has dates outside 1677 to 2262, so its times were cut to microseconds",
                column.path().string()
            );
            job.warn(&input.path, warning);
        }
    }
    let mut wraps = wraps.into_iter();
    Ok(written.schema().fields().iter().map(|field| coarsened(field, &mut wraps)).collect())
}

fn reach<R: ChunkReader + 'static>(
    group: &RowGroupMetaData,
    leaf: usize,
    open: Open<R>,
    job: &Job,
) -> Result<Reach, Cause> {
    let column = group.column(leaf);
    let pages = SerializedPageReader::new(Arc::new(open()?), column, group.num_rows() as usize, None)?;
    let mut reader = ColumnReaderImpl::<Int96Type>::new(column.column_descr_ptr(), Box::new(pages));
    let (mut reach, mut values, mut defined, mut repeated) = (Reach::default(), vec![], vec![], vec![]);
    while reader.read_records(SEGMENT_ROWS, Some(&mut defined), Some(&mut repeated), &mut values)?.0 > 0 {
        for value in values.drain(..) {
            let below_micro = value.to_nanos().wrapping_sub(value.to_micros().wrapping_mul(NANOS_PER_MICRO));
            let nanos = i128::from(value.to_micros()) * i128::from(NANOS_PER_MICRO) + i128::from(below_micro);
            reach.wraps |= i64::try_from(nanos).is_err();
            reach.has_nanos |= below_micro != 0;
        }
        defined.clear();
        repeated.clear();
        job.advance(0)?;
    }
    Ok(reach)
}

/// `field` with microseconds in the leaves that wrap. `wraps` has an item for each leaf, depth first.
fn coarsened(field: &Field, wraps: &mut dyn Iterator<Item = bool>) -> Field {
    let mut child = |field: &FieldRef| Arc::new(coarsened(field, wraps));
    let data_type = match field.data_type() {
        DataType::Struct(fields) => DataType::Struct(fields.iter().map(child).collect()),
        DataType::List(item) => DataType::List(child(item)),
        DataType::LargeList(item) => DataType::LargeList(child(item)),
        DataType::ListView(item) => DataType::ListView(child(item)),
        DataType::LargeListView(item) => DataType::LargeListView(child(item)),
        DataType::FixedSizeList(item, size) => DataType::FixedSizeList(child(item), *size),
        DataType::Map(entries, is_sorted) => DataType::Map(child(entries), *is_sorted),
        leaf => match (wraps.next(), leaf) {
            (Some(true), DataType::Timestamp(TimeUnit::Nanosecond, zone)) => {
                DataType::Timestamp(TimeUnit::Microsecond, zone.clone())
            }
            _ => leaf.clone(),
        },
    };
    field.clone().with_data_type(data_type)
}
