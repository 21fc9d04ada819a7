//! Images, which are tables as bytes. The crate's README gives their format.

use bytes::{Buf, BufMut};
use othello::parts::atomic::Ordering::Relaxed;
use othello::parts::{HASH_ID, Hasher, Readable};
use othello::{CellBits, Error};

use crate::shape::Shape;
use crate::table::Table;

/// The bytes with which every image starts.
pub const MAGIC: &[u8; 8] = b"COMPACT\0";
const FORMAT: u8 = 1;

const CORRUPT: Error = Error::Damaged("its header is corrupt");

impl Table {
    /// Returns the table's image. Call this only while no delta is being applied.
    pub fn to_bytes(&self) -> Vec<u8> {
        let (mut image, Shape { buckets, cells }) =
            (Vec::with_capacity(self.size()), self.arrays.shape());
        image.put_slice(MAGIC);
        image.put_slice(&[FORMAT, HASH_ID, self.cell_bits().get() as u8]);
        [self.seed(), self.version()].into_iter().for_each(|number| image.put_u64_le(number));
        [buckets, cells, self.len() as u32, self.bound()]
            .into_iter()
            .for_each(|number| image.put_u32_le(number));
        self.arrays.pilots().write(&mut image);
        self.cells().write(&mut image);
        image.put_u32_le(crc32c::crc32c(&image));
        image
    }

    /// Reads an image. The table takes no more memory than `image` does, whatever its header
    /// claims.
    pub fn from_bytes(image: &[u8]) -> Result<Table, Error> {
        let mut rest =
            image.strip_prefix(MAGIC).ok_or(Error::Damaged("it is not a compact table"))?;
        for (what, known) in [("table format", FORMAT), ("hash", HASH_ID)] {
            match rest.try_get_u8()? {
                0 => return Err(CORRUPT),
                found if found > known => return Err(Error::Newer { what, found }),
                _ => {}
            }
        }
        let bits = CellBits::new(rest.try_get_u8()?.into()).or(Err(CORRUPT))?;
        let (seed, version) = (rest.try_get_u64_le()?, rest.try_get_u64_le()?);
        let shape = Shape { buckets: rest.try_get_u32_le()?, cells: rest.try_get_u32_le()? };
        let (names, bound) = (rest.try_get_u32_le()?, rest.try_get_u32_le()?);
        let mut take = |len| rest.split_off(..len).ok_or(Error::Damaged("it is cut short"));
        let (pilots, cells) =
            (take(shape.buckets as usize)?, take(bits.bytes(shape.cells as usize))?);
        if rest != crc32c::crc32c(&image[..image.len() - rest.len()]).to_le_bytes() {
            return Err(Error::Damaged("its checksum is wrong"));
        }
        if pilots.is_empty() || cells.is_empty() || bound > bits.values() {
            return Err(CORRUPT);
        }
        let table = Table::new(Hasher::new(seed), shape, pilots, bits, |bytes| {
            bytes.copy_from_slice(cells)
        });
        table.bound.store(bound, Relaxed);
        table.figures().names.store(names, Relaxed);
        table.figures().version.store(version, Relaxed);
        Ok(table)
    }
}
