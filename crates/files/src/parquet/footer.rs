//! A file's footer, with the mistakes of old writers put right.

use std::sync::Arc;

use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions};
use parquet::errors::Result;
use parquet::file::FOOTER_SIZE;
use parquet::file::metadata::{
    ColumnChunkMetaData, FileMetaData, FooterTail, ParquetMetaData, ParquetMetaDataReader, RowGroupMetaData,
};
use parquet::file::reader::ChunkReader;

use super::thrift;

/// A file starts with `PAR1`, so no page comes before this offset.
const FIRST_PAGE: i64 = 4;
const MAX_DICTIONARY_HEADER_BYTES: i64 = 100;

pub(super) fn read(file: &impl ChunkReader) -> Result<ArrowReaderMetadata> {
    let plainly = || {
        let (start, bytes) = place(file)?;
        let footer = thrift::without_optional_facts(&file.get_bytes(start, bytes).ok()?)?;
        ParquetMetaDataReader::decode_metadata(&footer).ok()
    };
    let written =
        ParquetMetaDataReader::new().parse_and_finish(file).or_else(|cause| plainly().ok_or(cause))?;
    let mut builder = written.into_builder();
    let (mut groups, written) = (builder.take_row_groups(), builder.build());
    for column in groups.iter_mut().flat_map(|group| group.columns_mut()) {
        if has_false_dictionary(column) {
            *column = column.clone().into_builder().set_dictionary_page_offset(None).build()?;
        }
    }
    let facts = written.file_metadata();
    if facts.created_by().is_some_and(leaves_out_dictionary_headers)
        && let Some((footer_start, _)) = place(file)
    {
        close_gaps(&mut groups, footer_start as i64)?;
    }
    // The reader takes no more rows at a time than the file claims to have, and some claim none.
    let rows = groups.iter().fold(0_i64, |rows, group| rows.saturating_add(group.num_rows()));
    let facts = FileMetaData::new(
        facts.version(),
        rows,
        facts.created_by().map(str::to_owned),
        facts.key_value_metadata().cloned(),
        facts.schema_descr_ptr(),
        facts.column_orders().cloned(),
    );
    ArrowReaderMetadata::try_new(Arc::new(ParquetMetaData::new(facts, groups)), ArrowReaderOptions::new())
}

/// Where the footer starts, and its length.
fn place(file: &impl ChunkReader) -> Option<(u64, usize)> {
    let end = file.len().checked_sub(FOOTER_SIZE as u64)?;
    let bytes = FooterTail::try_from(&file.get_bytes(end, FOOTER_SIZE).ok()?[..]).ok()?.metadata_length();
    Some((end.checked_sub(bytes as u64)?, bytes))
}

/// Whether its dictionary is said to be where none can be. The pages then start at the data's offset.
fn has_false_dictionary(column: &ColumnChunkMetaData) -> bool {
    let data = column.data_page_offset();
    data >= FIRST_PAGE && column.dictionary_page_offset().is_some_and(|at| !(FIRST_PAGE..=data).contains(&at))
}

/// Before 1.2.9, parquet-mr did not count a dictionary's header in the size of its column.
fn leaves_out_dictionary_headers(writer: &str) -> bool {
    let Some(rest) = writer.strip_prefix("parquet-mr") else { return false };
    rest.is_empty() || ["1.0.", "1.1.", "1.2."].iter().any(|old| rest.starts_with(&format!(" version {old}")))
}

/// Has each column that ends a little before the next one, or before the footer, reach that far.
fn close_gaps(groups: &mut [RowGroupMetaData], mut end: i64) -> Result<()> {
    for column in groups.iter_mut().flat_map(|group| group.columns_mut()).rev() {
        let start = column.dictionary_page_offset().unwrap_or(column.data_page_offset());
        let bytes = std::mem::replace(&mut end, start).saturating_sub(start);
        if (1..=MAX_DICTIONARY_HEADER_BYTES).contains(&bytes.saturating_sub(column.compressed_size())) {
            *column = column.clone().into_builder().set_total_compressed_size(bytes).build()?;
        }
    }
    Ok(())
}
