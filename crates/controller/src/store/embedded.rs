//! A store in one redb file. docs/formats.md describes the file's tables.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use daemon::file::StateFolder;
use redb::{
    Database, DatabaseError, ReadOnlyDatabase, ReadableDatabase, ReadableTable,
    ReadableTableMetadata, TableDefinition, TableError, TableHandle,
};

use super::failure::WriteFailure;
use super::format::{self, Format};
use super::interface::{Header, Keyspace, Store, Writes};
use crate::error::ChangeError;

const FILE: &str = "routes.redb";
const VERSION_FILE: &str = "routes.version";

const CACHE_BYTES: usize = 8 << 20;

const META: TableDefinition<&str, &str> = TableDefinition::new("meta");

type Routes<'a> = TableDefinition<'a, &'static [u8], &'static str>;

pub struct Embedded {
    /// `None` if the database could not be reopened after an error.
    database: Option<Database>,
    path: PathBuf,
    /// The file that records a version known to have been durable. After a crash, redb treats
    /// damage to the last commit as an unfinished write, and silently goes back to the commit
    /// before. Comparing the database with this file detects that loss.
    version_file: File,
    /// The last write that failed, while it may still keep others from being tried.
    failure: Option<WriteFailure>,
    _folder: StateFolder,
}

fn open(path: &Path) -> Result<Database> {
    Ok(Database::builder()
        .set_cache_size(CACHE_BYTES)
        .set_check_integrity_on_open(true)
        .open(path)?)
}

impl Embedded {
    pub fn exists(folder: &Path) -> bool {
        folder.join(FILE).exists()
    }

    /// The files that a store keeps in `folder`.
    pub fn files(folder: &Path) -> [PathBuf; 2] {
        [FILE, VERSION_FILE].map(|name| folder.join(name))
    }

    /// Reads the header of the store in `folder` without changing the store. Returns `Ok(None)` if
    /// that is impossible, because the store is in use or was not closed.
    pub fn peek(folder: &Path) -> Result<Option<Option<Header>>> {
        let path = folder.join(FILE);
        if !path.exists() {
            return Ok(Some(None));
        }
        match ReadOnlyDatabase::open(&path) {
            Err(DatabaseError::DatabaseAlreadyOpen | DatabaseError::RepairAborted) => Ok(None),
            database => header(&database.with_context(|| may_be_damaged(&path))?, &path).map(Some),
        }
    }

    pub fn open(folder: StateFolder) -> Result<Embedded> {
        let path = folder.join(FILE);
        if !path.exists() {
            // The database is created under another name and then renamed. So a file with the final
            // name is always a whole store, and an empty one is known to be damaged.
            let new = folder.join("routes.new");
            let create = || {
                File::create(folder.join(VERSION_FILE))?;
                File::create(&new)?;
                Database::create(&new)?.close()?;
                fs::rename(&new, &path)?;
                anyhow::Ok(folder.sync()?)
            };
            create().with_context(|| format!("cannot create {}", path.display()))?;
        }
        let database = open(&path).with_context(|| may_be_damaged(&path))?;
        let name = folder.join(VERSION_FILE);
        let version_file = File::options().write(true).create(true).truncate(false).open(&name);
        let version_file =
            version_file.with_context(|| format!("cannot open {}", name.display()))?;
        let store = Embedded {
            database: Some(database),
            path,
            version_file,
            failure: None,
            _folder: folder,
        };

        let acknowledged = fs::read_to_string(&name).ok().and_then(|text| text.trim().parse().ok());
        let (acknowledged, found) =
            (acknowledged.unwrap_or(0), store.header()?.map_or(0, |header| header.version));
        ensure!(
            acknowledged <= found,
            "{} is damaged or old: it has version {found}, but version {acknowledged} was \
             acknowledged; to go on without the later changes, remove {}",
            store.path.display(),
            name.display()
        );
        Ok(store)
    }

    fn database(&self) -> Result<&Database> {
        self.database.as_ref().context("the state could not be opened again after an error")
    }

    /// Writes one transaction. `written` counts its names, also if it fails.
    fn write(
        &self,
        header: &Header,
        writes: &mut [(Keyspace, Writes)],
        written: &mut usize,
    ) -> Result<()> {
        let transaction = self.database()?.begin_write()?;
        let stored = transaction.open_table(META)?.get("format")?.map(|text| text.value().parse());
        let mut format =
            Format::at_least(header.fields.format().max(stored.transpose()?.unwrap_or(1)));
        for (keyspace, writes) in writes {
            let name = keyspace.to_string();
            let Writes::Set(writes) = writes else {
                transaction.delete_table(Routes::new(&name))?;
                continue;
            };
            let mut routes = transaction.open_table(Routes::new(&name))?;
            for (key, text) in writes {
                *written += 1;
                if let Some(text) = text {
                    format.admit(&name, text);
                }
                match text {
                    Some(text) => routes.insert(key, text)?,
                    None => routes.remove(key)?,
                };
            }
        }
        let mut meta = transaction.open_table(META)?;
        let always = [
            ("format", format.number.to_string()),
            ("match", header.fields.to_string()),
            ("layout", header.layout.to_string()),
            ("version", header.version.to_string()),
        ];
        for (key, value) in always.into_iter().chain(header.id.map(|id| ("id", id.to_string()))) {
            meta.insert(key, &*value)?;
        }
        drop(meta);
        Ok(transaction.commit()?)
    }
}

fn may_be_damaged(path: &Path) -> String {
    format!("cannot open {}, which may be damaged", path.display())
}

fn header(database: &impl ReadableDatabase, path: &Path) -> Result<Option<Header>> {
    let meta = match database.begin_read()?.open_table(META) {
        Err(TableError::TableDoesNotExist(_)) => return Ok(None),
        meta => meta?,
    };
    let find = |key: &str| anyhow::Ok(meta.get(key)?.map(|value| value.value().to_owned()));
    let get = |key| find(key)?.with_context(|| format!("its `meta` table has no key `{key}`"));
    let read = || {
        let format: u64 = get("format")?.parse()?;
        ensure!(
            format <= format::LATEST.into(),
            "it has state format {format}, which only a newer release can read"
        );
        let id = find("id")?.map(|id| id.parse()).transpose()?;
        let layout = find("layout")?.map(|layout| layout.parse()).transpose()?.unwrap_or_default();
        Ok(Some(Header {
            fields: get("match")?.parse()?,
            layout,
            version: get("version")?.parse()?,
            id,
        }))
    };
    read().with_context(|| format!("cannot read {}", path.display()))
}

impl Store for Embedded {
    fn header(&self) -> Result<Option<Header>> {
        header(self.database()?, &self.path)
    }

    fn keyspaces(&self) -> Result<Vec<String>> {
        let (transaction, mut names) = (self.database()?.begin_read()?, Vec::new());
        for table in transaction.list_tables()?.filter(|table| table.name() != META.name()) {
            if !transaction.open_table(Routes::new(table.name()))?.is_empty()? {
                names.push(table.name().into());
            }
        }
        Ok(names)
    }

    fn read(
        &self,
        keyspace: Keyspace,
        each: &mut dyn FnMut(&[u8], &str) -> Result<()>,
    ) -> Result<()> {
        let routes =
            match self.database()?.begin_read()?.open_table(Routes::new(&keyspace.to_string())) {
                Err(TableError::TableDoesNotExist(_)) => return Ok(()),
                routes => routes?,
            };
        for route in routes.iter()? {
            let (name, action) = route?;
            each(name.value(), action.value())?;
        }
        Ok(())
    }

    fn commit(
        &mut self,
        header: &Header,
        mut writes: Vec<(Keyspace, Writes)>,
    ) -> Result<(), ChangeError> {
        if let Some(failure) = &self.failure {
            failure.check(&mut writes, &self.version_file)?;
        }
        let before = self.header()?;
        let mut written = 0;
        let Err(error) = self.write(header, &mut writes, &mut written) else {
            // The version file may safely lag behind the database, so it is not synced and a
            // failure to write it is ignored.
            let _ =
                self.version_file.write_all_at(format!("{:20}\n", header.version).as_bytes(), 0);
            return Ok(());
        };
        let error = error.context(format!("cannot write {}", self.path.display()));
        // After an error, redb must be reopened before it shows whether the commit took effect.
        let reopened = Instant::now();
        self.database = None;
        self.database = open(&self.path).ok();
        self.failure =
            Some(WriteFailure::new(&error, written, reopened.elapsed(), &self.version_file));
        match self.header() {
            Ok(stored) if stored == before => Err(error.into()),
            _ => {
                Err(ChangeError::InDoubt(error.context("the state may or may not hold the change")))
            }
        }
    }
}
