//! Partitioning one side of a join by the hash of its keys, along with other columns.

use std::ops::Range;

use knapdb_kernels::{ColumnScatterer, HugeBuffer, Key, OutOfMemory, Simd};

use crate::{Crew, Error, Fanout, MAX_ROWS, hash};

/// Rows whose partitions are worked out at a time. They stay in cache for each column.
const BATCH_ROWS: usize = 2048;
/// Rows between two looks at whether to stop.
const STEP_ROWS: usize = 1 << 16;

/// Some values of a column that travels with the keys.
#[derive(Clone, Copy)]
pub enum Values<'a> {
    /// Of four bytes.
    Narrow(&'a [u32]),
    /// Of eight.
    Wide(&'a [u64]),
}

/// Some rows of a side. All chunks of one side have columns of the same widths.
#[derive(Clone)]
pub struct Chunk<'a, K> {
    /// The keys.
    pub keys: &'a [K],
    /// As many values of each other column.
    pub carried: Vec<Values<'a>>,
}

/// A whole column.
pub struct Column {
    bytes: HugeBuffer<u8>,
    is_wide: bool,
}

/// A side in order of partition, and within each in its own order.
pub struct Partitioned {
    /// The keys, and then the carried columns.
    pub columns: Vec<Column>,
    /// Where each partition ends.
    pub ends: Vec<usize>,
}

impl<'a> Values<'a> {
    /// The same values, whichever width `K` has.
    pub fn of<K: Key>(values: &'a [K]) -> Self {
        if K::BITS == u64::BITS {
            Self::Wide(bytemuck::cast_slice(values))
        } else {
            Self::Narrow(bytemuck::cast_slice(values))
        }
    }

    fn slice(self, rows: Range<usize>) -> Self {
        match self {
            Self::Narrow(values) => Self::Narrow(&values[rows]),
            Self::Wide(values) => Self::Wide(&values[rows]),
        }
    }

    fn bytes(self) -> &'a [u8] {
        match self {
            Self::Narrow(values) => bytemuck::cast_slice(values),
            Self::Wide(values) => bytemuck::cast_slice(values),
        }
    }
}

impl<'a, K: Key> Chunk<'a, K> {
    fn slice(&self, rows: Range<usize>) -> Self {
        Self {
            keys: &self.keys[rows.clone()],
            carried: self.carried.iter().map(|values| values.slice(rows.clone())).collect(),
        }
    }

    fn columns(&self) -> impl Iterator<Item = Values<'a>> {
        [Values::of(self.keys)].into_iter().chain(self.carried.iter().copied())
    }
}

impl Column {
    fn like(values: Values, rows: usize) -> Result<Self, OutOfMemory> {
        let is_wide = matches!(values, Values::Wide(_));
        Ok(Self { bytes: HugeBuffer::zeroed(rows * width(is_wide))?, is_wide })
    }

    /// Its values, which are as wide as `K`.
    pub fn values<K: Key>(&self) -> &[K] {
        bytemuck::cast_slice(&self.bytes)
    }

    fn all(&self) -> Values<'_> {
        if self.is_wide { Values::Wide(self.values()) } else { Values::Narrow(self.values()) }
    }
}

impl AsRef<[u8]> for Column {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

fn width(is_wide: bool) -> usize {
    if is_wide { size_of::<u64>() } else { size_of::<u32>() }
}

/// The part of each column that is not yet given out.
struct Room<'a>(Vec<(&'a mut [u8], bool)>);

impl<'a> Room<'a> {
    fn of(columns: &'a mut [Column]) -> Self {
        Self(columns.iter_mut().map(|column| (&mut column.bytes[..], column.is_wide)).collect())
    }

    fn take(&mut self, column: usize, rows: usize) -> &'a mut [u8] {
        let (bytes, is_wide) = &mut self.0[column];
        bytes.split_off_mut(..rows * width(*is_wide)).expect("the histogram counts every row")
    }

    fn take_all(&mut self, rows: usize) -> Self {
        Self((0..self.0.len()).map(|column| (self.take(column, rows), self.0[column].1)).collect())
    }

    /// For each thread and column, a place in each partition, given each thread's histogram.
    fn deal(mut self, histograms: &[Vec<usize>]) -> Vec<Vec<Vec<&'a mut [u8]>>> {
        let mut places: Vec<Vec<Vec<_>>> =
            histograms.iter().map(|_| self.0.iter().map(|_| Vec::new()).collect()).collect();
        for partition in 0..histograms[0].len() {
            for (columns, counts) in places.iter_mut().zip(histograms) {
                columns
                    .iter_mut()
                    .enumerate()
                    .for_each(|(column, places)| places.push(self.take(column, counts[partition])));
            }
        }
        places
    }
}

enum Scatterer<'a> {
    Narrow(ColumnScatterer<'a, u32>),
    Wide(ColumnScatterer<'a, u64>),
}

/// The `bits` bits of the hash that follow the `used` ones.
#[derive(Clone, Copy)]
struct Pass {
    simd: Simd,
    used: u32,
    bits: u32,
}

impl Pass {
    fn for_each_batch<K: Key>(self, keys: &[K], mut visit: impl FnMut(Range<usize>, &[u32])) {
        let mut partitions = [0; BATCH_ROWS];
        for (start, keys) in (0..).step_by(BATCH_ROWS).zip(keys.chunks(BATCH_ROWS)) {
            let (Self { used, bits, .. }, partitions) = (self, &mut partitions[..keys.len()]);
            self.simd.convert(keys, partitions, move |key| (hash(key) << used) >> (u32::BITS - bits));
            visit(start..start + keys.len(), partitions);
        }
    }

    fn count<K: Key>(self, chunks: &[Chunk<K>]) -> Vec<usize> {
        // Two counters for each partition, so that a frequent key does not wait for its own last count.
        let mut counts = vec![[0u32; 2]; 1 << self.bits];
        for chunk in chunks {
            self.for_each_batch(chunk.keys, |_, partitions| {
                let (pairs, rest) = partitions.as_chunks();
                for &[first, second] in pairs {
                    counts[first as usize][0] += 1;
                    counts[second as usize][1] += 1;
                }
                rest.iter().for_each(|&last| counts[last as usize][0] += 1);
            });
        }
        counts.iter().map(|[first, second]| (first + second) as usize).collect()
    }

    fn scatter<K: Key>(
        self,
        chunks: &[Chunk<K>],
        places: Vec<Vec<&mut [u8]>>,
        crew: Crew,
    ) -> Result<(), Error> {
        let start = |(places, values): (Vec<_>, _)| match values {
            Values::Narrow(_) => {
                ColumnScatterer::new(places.into_iter().map(bytemuck::cast_slice_mut).collect())
                    .map(Scatterer::Narrow)
            }
            Values::Wide(_) => {
                ColumnScatterer::new(places.into_iter().map(bytemuck::cast_slice_mut).collect())
                    .map(Scatterer::Wide)
            }
        };
        let mut scatterers =
            places.into_iter().zip(chunks[0].columns()).map(start).collect::<Result<Vec<_>, _>>()?;
        for chunk in chunks {
            crew.check()?;
            self.for_each_batch(chunk.keys, |rows, partitions| {
                for (scatterer, values) in scatterers.iter_mut().zip(chunk.columns()) {
                    let bytes = values.slice(rows.clone()).bytes();
                    match scatterer {
                        Scatterer::Narrow(scatterer) => {
                            scatterer.push(self.simd, partitions, bytemuck::cast_slice(bytes))
                        }
                        Scatterer::Wide(scatterer) => {
                            scatterer.push(self.simd, partitions, bytemuck::cast_slice(bytes))
                        }
                    }
                }
            });
        }
        for scatterer in scatterers {
            match scatterer {
                Scatterer::Narrow(scatterer) => scatterer.finish(),
                Scatterer::Wide(scatterer) => scatterer.finish(),
            }
        }
        Ok(())
    }
}

fn running_totals(counts: impl Iterator<Item = usize>) -> Vec<usize> {
    counts.scan(0, |end, rows| Some(*end + rows).inspect(|&next| *end = next)).collect()
}

impl Partitioned {
    /// Copies the rows of `chunks`, of which there is at least one.
    pub fn new<K: Key>(chunks: &[Chunk<K>], fanout: Fanout, crew: Crew) -> Result<Self, Error> {
        let rows: usize = chunks.iter().map(|chunk| chunk.keys.len()).sum();
        (rows <= MAX_ROWS).then_some(()).ok_or(Error::TooManyRows)?;
        let allocate =
            || chunks[0].columns().map(|values| Column::like(values, rows)).collect::<Result<Vec<_>, _>>();
        let steps = chunks.iter().flat_map(|chunk| {
            (0..chunk.keys.len().max(1))
                .step_by(STEP_ROWS)
                .map(|start| chunk.slice(start..chunk.keys.len().min(start + STEP_ROWS)))
        });
        let (steps, mut columns, Fanout([first_bits, second_bits])) =
            (steps.collect::<Vec<_>>(), allocate()?, fanout);
        if first_bits == 0 {
            let mut room = Room::of(&mut columns);
            crew.run(
                rows,
                steps.iter().map(|step| (step, room.take_all(step.keys.len()))),
                |(step, room)| {
                    room.0
                        .into_iter()
                        .zip(step.columns())
                        .for_each(|((place, _), values)| place.copy_from_slice(values.bytes()));
                    Ok(())
                },
            )?;
            return Ok(Self { columns, ends: vec![rows] });
        }

        let pass = Pass { simd: crew.workers.simd(), used: 0, bits: first_bits };
        let shares: Vec<_> = steps.chunks(steps.len().div_ceil(crew.threads_for(rows))).collect();
        let histograms = crew.workers.map(shares.len(), &shares, |share| pass.count(share));
        let tasks = shares.iter().zip(Room::of(&mut columns).deal(&histograms));
        crew.run(rows, tasks, |(share, places)| pass.scatter(share, places, crew))?;
        let ends = running_totals(
            (0..1 << first_bits).map(|partition| histograms.iter().map(|counts| counts[partition]).sum()),
        );
        let first = Self { columns, ends };
        if second_bits == 0 {
            Ok(first)
        } else {
            first.refined::<K>(Pass { used: first_bits, bits: second_bits, ..pass }, allocate()?, crew)
        }
    }

    /// Each partition is a task.
    fn refined<K: Key>(&self, pass: Pass, mut columns: Vec<Column>, crew: Crew) -> Result<Self, Error> {
        let whole = Chunk::<K> {
            keys: self.columns[0].values(),
            carried: self.columns[1..].iter().map(Column::all).collect(),
        };
        let (mut counts, mut room) = (vec![Vec::new(); self.ends.len()], Room::of(&mut columns));
        let tasks = self
            .partitions()
            .zip(&mut counts)
            .map(|(rows, counts)| (room.take_all(rows.len()), [whole.slice(rows)], counts));
        crew.run(whole.keys.len(), tasks, |(room, chunks, counts)| {
            *counts = pass.count(&chunks);
            room.deal(std::slice::from_ref(counts))
                .into_iter()
                .try_for_each(|places| pass.scatter(&chunks, places, crew))
        })?;
        Ok(Self { columns, ends: running_totals(counts.into_iter().flatten()) })
    }

    /// The positions of each partition.
    pub fn partitions(&self) -> impl Iterator<Item = Range<usize>> {
        [0].into_iter().chain(self.ends.iter().copied()).zip(&self.ends).map(|(start, &end)| start..end)
    }
}
