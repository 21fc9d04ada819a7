//! Images, which are tables as bytes. The crate's README gives their format.

use bytes::{Buf, BufMut};

use crate::atomic::Ordering::Relaxed;
use crate::cell_bits::CellBits;
use crate::error::Error;
use crate::hash::{self, Hash, Hasher};
use crate::stash::{self, Entry};
use crate::table::Table;

const MAGIC: &[u8; 8] = b"OTHELLO\0";
const FORMAT: u8 = 1;

impl Table {
    /// Returns the table's image, which is versioned, checksummed, and the same on every platform.
    ///
    /// Call this only while no delta is being applied, for instance on the writer's own thread.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut image = Vec::with_capacity(self.size());
        image.put_slice(MAGIC);
        image.put_slice(&[FORMAT, hash::ID, self.cell_bits().get() as u8, self.stashed() as u8]);
        image.put_u32_le(self.half);
        image.put_u64_le(self.seed());
        image.put_u64_le(self.version());
        image.put_u32_le(self.len() as u32);
        image.put_u32_le(self.bound());
        for (slot, entry) in self.stash.entries() {
            image.put_u8(slot as u8);
            image.put_u64_le(entry.hash.to_bits());
            image.put_u32_le(entry.value);
        }
        self.cells.write(&mut image);
        image.put_u32_le(crc32c::crc32c(&image));
        image
    }

    /// Reads an image. The cells take no more memory than `image` does, whatever size its header
    /// claims.
    pub fn from_bytes(image: &[u8]) -> Result<Table, Error> {
        let mut rest =
            image.strip_prefix(MAGIC).ok_or(Error::Damaged("it is not an Othello table"))?;
        for (what, known) in [("table format", FORMAT), ("hash", hash::ID)] {
            match rest.try_get_u8()? {
                0 => return Err(Error::Damaged("its header is corrupt")),
                found if found > known => return Err(Error::Newer { what, found }),
                _ => {}
            }
        }
        let bits = CellBits::new(rest.try_get_u8()?.into());
        let bits = bits.map_err(|_| Error::Damaged("its header is corrupt"))?;
        let (stashed, half) = (rest.try_get_u8()?, rest.try_get_u32_le()?);
        let (seed, version) = (rest.try_get_u64_le()?, rest.try_get_u64_le()?);
        let (names, bound) = (rest.try_get_u32_le()?, rest.try_get_u32_le()?);

        let size = 13 * usize::from(stashed) + bits.bytes(2 * half as usize);
        let (mut body, sum) =
            rest.split_at_checked(size).ok_or(Error::Damaged("it is cut short"))?;
        if sum != crc32c::crc32c(&image[..image.len() - sum.len()]).to_le_bytes() {
            return Err(Error::Damaged("its checksum is wrong"));
        }
        if half == 0 || !half.is_multiple_of(8) || half > u32::MAX / 2 || bound > bits.values() {
            return Err(Error::Damaged("its header is corrupt"));
        }

        let cells = &body[13 * usize::from(stashed)..];
        let table = Table::new(Hasher::new(seed), half, bits, |bytes| bytes.copy_from_slice(cells));
        table.bound.store(bound, Relaxed);
        table.figures.names.store(names, Relaxed);
        table.figures.version.store(version, Relaxed);
        for _ in 0..stashed {
            let slot = usize::from(body.get_u8());
            let entry =
                Entry { hash: Hash::from_bits(body.get_u64_le()), value: body.get_u32_le() };
            if slot >= stash::SLOTS {
                return Err(Error::Damaged("its stash is corrupt"));
            }
            table.stash.set(slot, Some(entry));
        }
        Ok(table)
    }
}
