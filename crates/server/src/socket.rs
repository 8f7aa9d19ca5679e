//! A client's messages, on `pgwire`'s codec.

use std::io;

use bytes::BytesMut;
use datafusion_postgres::pgwire::error::{PgWireError, PgWireResult};
use datafusion_postgres::pgwire::messages::extendedquery::MESSAGE_TYPE_BYTE_PARSE;
use datafusion_postgres::pgwire::messages::simplequery::MESSAGE_TYPE_BYTE_QUERY;
use datafusion_postgres::pgwire::messages::{PgWireBackendMessage, PgWireFrontendMessage};
use datafusion_postgres::pgwire::tokio::server::{MaybeTls, PgWireMessageServerCodec};
use tokio::io::{Join, ReadHalf, Take, WriteHalf};
use tokio_util::codec::{Decoder, Encoder, Framed};

/// It reads only as much as it was last allowed.
type Stream = Join<Take<ReadHalf<MaybeTls>>, WriteHalf<MaybeTls>>;
pub(crate) type LoginSocket = Framed<Stream, PgWireMessageServerCodec<()>>;
pub(crate) type Socket = Framed<Stream, Codec>;

pub(crate) struct Codec(pub(crate) PgWireMessageServerCodec<()>);

pub(crate) struct Received {
    pub(crate) message: PgWireFrontendMessage,
    /// `pgwire` replaces the bytes of a statement that are not UTF-8, and says nothing.
    pub(crate) is_garbled: bool,
}

/// Whether `input` starts with a whole message whose statement is not UTF-8.
fn is_garbled(input: &[u8]) -> Option<bool> {
    let (&[kind, length @ ..], rest) = input.split_first_chunk::<5>()?;
    let names = match kind {
        MESSAGE_TYPE_BYTE_QUERY => 0,
        MESSAGE_TYPE_BYTE_PARSE => 1,
        _ => return None,
    };
    let body = rest.get(..(u32::from_be_bytes(length) as usize).checked_sub(length.len())?)?;
    Some(str::from_utf8(body.split(|&byte| byte == 0).nth(names)?).is_err())
}

impl Decoder for Codec {
    type Item = Received;
    type Error = PgWireError;

    fn decode(&mut self, input: &mut BytesMut) -> PgWireResult<Option<Received>> {
        let is_garbled = is_garbled(input).unwrap_or(false);
        Ok(self.0.decode(input)?.map(|message| Received { message, is_garbled }))
    }
}

impl Encoder<PgWireBackendMessage> for Codec {
    type Error = io::Error;

    fn encode(&mut self, message: PgWireBackendMessage, output: &mut BytesMut) -> io::Result<()> {
        self.0.encode(message, output)
    }
}
