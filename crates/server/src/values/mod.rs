//! Values between Arrow and PostgreSQL's text and binary forms.
//!
//! `arrow-pg` and `pgwire` change some values and refuse others, so neither is used for this.

mod arrays;
mod calendar;
mod cell;
mod decode;
mod encode;
mod fault;
mod interval;
mod json;
mod numeric;
mod text;
mod types;

pub(crate) use self::decode::Decoder;
pub(crate) use self::encode::Encoder;
pub(crate) use self::types::{arrow_type, element_type, wire_type};
