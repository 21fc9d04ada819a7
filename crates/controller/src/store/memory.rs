//! A store in memory, which is a controller's copy of the state that etcd holds.
//!
//! Each keyspace is a short list of runs, from the oldest and largest to the newest. That takes
//! about seven bytes for a route, and a clone shares the runs.

use std::collections::BTreeMap;

use anyhow::Result;
use model::name::NameList;

use super::interface::{Header, Keyspace, Store, Writes};
use super::run::{Merge, Run, RunWriter};
use crate::error::ChangeError;

#[derive(Clone, Default)]
pub struct Memory {
    pub header: Option<Header>,
    keyspaces: BTreeMap<String, Vec<Run>>,
}

/// The name of a keyspace, with its writes or with `None` to clear it.
pub type Patch = (String, Option<Run>);

pub fn patches(writes: Vec<(Keyspace, Writes)>) -> Vec<Patch> {
    let patch = |(keyspace, writes): (Keyspace, Writes)| match writes {
        Writes::Set(writes) => (keyspace.to_string(), Some(Run::of(writes))),
        Writes::Clear => (keyspace.to_string(), None),
    };
    writes.into_iter().map(patch).collect()
}

/// Merges `runs`. The removals are needed only if there are older runs for them to override.
fn merge(runs: &[Run], keeps_removals: bool) -> Run {
    let (mut writes, mut run) = (Merge::new(runs), RunWriter::default());
    while let Some(write) = writes.next_write() {
        if keeps_removals || write.1.is_some() {
            run.push(write);
        }
    }
    run.finish()
}

impl Memory {
    pub fn copy_of(store: &dyn Store) -> Result<Memory> {
        let mut copy = Memory { header: store.header()?, ..Memory::default() };
        for name in store.keyspaces()? {
            let mut run = RunWriter::default();
            store.read(Keyspace::Named(&name), &mut |name, text| {
                run.push((name, Some(text)));
                Ok(())
            })?;
            copy.keyspaces.insert(name, vec![run.finish()]);
        }
        Ok(copy)
    }

    /// Writes every keyspace to `store` in one commit.
    pub fn write_to(&self, store: &mut dyn Store, header: &Header) -> Result<(), ChangeError> {
        let mut unpacked = Vec::new();
        for (keyspace, runs) in &self.keyspaces {
            let (mut writes, mut names, mut texts) =
                (Merge::new(runs), NameList::default(), Vec::new());
            while let Some((name, text)) = writes.next_write() {
                names.push(name);
                texts.push(text);
            }
            unpacked.push((keyspace, names, texts));
        }
        let writes = unpacked.iter().map(|(keyspace, names, texts)| {
            let writes = texts.iter().enumerate().map(|(at, &text)| (names.get(at), text));
            (Keyspace::Named(keyspace), Writes::Set(Box::new(writes)))
        });
        store.commit(header, writes.collect())
    }

    pub fn apply(&mut self, header: Header, patches: Vec<Patch>) {
        self.header = Some(header);
        for (name, run) in patches {
            let Some(run) = run else {
                self.keyspaces.remove(&name);
                continue;
            };
            let runs = self.keyspaces.entry(name).or_default();
            runs.push(run);
            // Each run stays over twice as large as the next, so there are few.
            while let [.., older, newer] = &runs[..]
                && older.bytes().len() <= 2 * newer.bytes().len()
            {
                let pair = runs.split_off(runs.len() - 2);
                runs.push(merge(&pair, !runs.is_empty()));
            }
        }
    }

    /// The patches that make this state from an empty one.
    pub fn to_patches(&self) -> Vec<Patch> {
        self.keyspaces.iter().map(|(name, runs)| (name.clone(), Some(merge(runs, false)))).collect()
    }

    pub fn size(&self) -> usize {
        self.keyspaces.values().flatten().map(|run| run.bytes().len()).sum()
    }
}

impl Store for Memory {
    fn header(&self) -> Result<Option<Header>> {
        Ok(self.header.clone())
    }

    fn keyspaces(&self) -> Result<Vec<String>> {
        let has_names = |runs| {
            let mut writes = Merge::new(runs);
            std::iter::from_fn(|| Some(writes.next_write()?.1)).any(|text| text.is_some())
        };
        Ok(self
            .keyspaces
            .iter()
            .filter(|(_, runs)| has_names(runs))
            .map(|(name, _)| name.clone())
            .collect())
    }

    fn read(
        &self,
        keyspace: Keyspace,
        each: &mut dyn FnMut(&[u8], &str) -> Result<()>,
    ) -> Result<()> {
        let mut writes =
            Merge::new(self.keyspaces.get(&keyspace.to_string()).map_or(&[], |runs| runs));
        while let Some((name, text)) = writes.next_write() {
            text.map_or(Ok(()), |text| each(name, text))?;
        }
        Ok(())
    }

    fn commit(
        &mut self,
        header: &Header,
        writes: Vec<(Keyspace, Writes)>,
    ) -> Result<(), ChangeError> {
        self.apply(header.clone(), patches(writes));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn contents(memory: &Memory) -> Vec<(Vec<u8>, String)> {
        let mut all = Vec::new();
        let mut push = |name: &[u8], text: &str| {
            all.push((name.into(), text.into()));
            Ok(())
        };
        memory.read(Keyspace::Switches, &mut push).unwrap();
        all
    }

    #[test]
    fn it_holds_what_a_plain_map_holds_in_few_runs() {
        let header =
            Header { fields: Default::default(), layout: Default::default(), version: 1, id: None };
        let (mut rng, mut memory, mut plain) =
            (fastrand::Rng::with_seed(1), Memory::default(), BTreeMap::new());
        for _ in 0..2000 {
            let count = 1 << rng.u8(..8);
            let write = |_| {
                let name: Vec<u8> = (0..rng.u8(..5)).map(|_| rng.u8(..4)).collect();
                (name, rng.bool().then(|| "ab"[..rng.usize(..3)].repeat(rng.usize(..9))))
            };
            let writes: Vec<_> = (0..count).map(write).collect();
            plain.extend(writes.clone());
            let run = Run::of(writes.iter().map(|(name, text)| (&name[..], text.as_deref())));
            memory.apply(
                header.clone(),
                vec![("switches".into(), Some(Run::from_bytes(run.bytes().clone()).unwrap()))],
            );

            let expected = plain.clone().into_iter().filter_map(|(name, text)| Some((name, text?)));
            assert_eq!(contents(&memory), Vec::from_iter(expected));
            assert!(memory.keyspaces["switches"].len() < 12);
        }
        let (mut flattened, mut written) = (Memory::default(), Memory::default());
        flattened.apply(header.clone(), memory.to_patches());
        Memory::copy_of(&memory).unwrap().write_to(&mut written, &header).unwrap();
        assert_eq!(
            [contents(&flattened), contents(&written)],
            [contents(&memory), contents(&memory)]
        );
    }
}
