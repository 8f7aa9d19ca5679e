//! Taking the optional facts about each column out of a footer. Some writers, such as Dremio, put fields
//! of their own under numbers that Parquet has since given out. Thrift passes over a field of the wrong
//! type, but the `parquet` crate reads it, and fails.

/// The numbers of the fields that lead from the footer to a column's facts: row groups, columns, metadata.
const PATH: [i64; 3] = [4, 1, 3];
/// The statistics. From them on, no field is needed to read the column.
const FIRST_OPTIONAL: i64 = 12;
const MAX_DEPTH: usize = 32;

// The types of Thrift's compact protocol.
const STOP: u8 = 0;
const TRUE: u8 = 1;
const FALSE: u8 = 2;
const BYTE: u8 = 3;
const I16: u8 = 4;
const I64: u8 = 6;
const DOUBLE: u8 = 7;
const BINARY: u8 = 8;
const LIST: u8 = 9;
const SET: u8 = 10;
const MAP: u8 = 11;
const STRUCT: u8 = 12;
/// In place of a list's length, it says that a longer one follows.
const LONG_LIST: u8 = 15;

/// `None` if `footer` is not Thrift.
pub(super) fn without_optional_facts(footer: &[u8]) -> Option<Vec<u8>> {
    let mut copier = Copier { rest: footer, copy: Vec::with_capacity(footer.len()), path: Vec::new() };
    copier.value(STRUCT, 0).map(|()| copier.copy)
}

struct Copier<'a> {
    rest: &'a [u8],
    copy: Vec<u8>,
    path: Vec<i64>,
}

impl<'a> Copier<'a> {
    fn bytes(&mut self, count: usize) -> Option<&'a [u8]> {
        self.rest.split_off(..count).inspect(|bytes| self.copy.extend_from_slice(bytes))
    }

    /// The two halves of a byte.
    fn nibbles(&mut self) -> Option<(u8, u8)> {
        self.bytes(1).map(|byte| (byte[0] >> 4, byte[0] & 0xF))
    }

    fn varint(&mut self) -> Option<u64> {
        let bytes = self.bytes(self.rest.iter().position(|&byte| byte < 0x80)? + 1)?;
        Some(bytes.iter().rev().fold(0, |value, byte| value << 7 | u64::from(byte & 0x7F)))
    }

    fn value(&mut self, kind: u8, depth: usize) -> Option<()> {
        let depth = Some(depth + 1).filter(|&depth| depth <= MAX_DEPTH)?;
        match kind {
            TRUE | FALSE | BYTE => self.bytes(1).map(drop),
            I16..=I64 => self.varint().map(drop),
            DOUBLE => self.bytes(size_of::<f64>()).map(drop),
            BINARY => self.varint().and_then(|count| self.bytes(count.try_into().ok()?)).map(drop),
            LIST | SET => {
                let (count, item) = self.nibbles()?;
                let count = if count == LONG_LIST { self.varint()? } else { count.into() };
                (0..count).try_for_each(|_| self.value(item, depth))
            }
            MAP => {
                let count = self.varint()?;
                let (key, value) = if count > 0 { self.nibbles()? } else { (STOP, STOP) };
                (0..count).try_for_each(|_| self.value(key, depth).and_then(|()| self.value(value, depth)))
            }
            STRUCT => self.fields(depth),
            _ => None,
        }
    }

    fn fields(&mut self, depth: usize) -> Option<()> {
        let mut number = 0;
        loop {
            let (start, (step, kind)) = (self.copy.len(), self.nibbles()?);
            if kind == STOP {
                return Some(());
            }
            // A number that is written out is doubled, to leave a bit for its sign.
            number = if step > 0 { number + i64::from(step) } else { i64::from(self.varint()? as u16 / 2) };
            // The type of a field that is true or false says which.
            if !matches!(kind, TRUE | FALSE) {
                self.path.push(number);
                self.value(kind, depth)?;
                self.path.pop();
            }
            if self.path == PATH && number >= FIRST_OPTIONAL {
                self.copy.truncate(start);
            }
        }
    }
}
