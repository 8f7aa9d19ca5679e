//! Reads files as people save them into Arrow tables.
