//! Notices when a store's files are replaced or removed while it is open.
//!
//! SQLite would go on reading the old files, and never see what commands write to the new ones.

use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use crate::store::{Result, StoreError};

/// Where SQLite's header says how the file is journalled, and its value for a file that is not in
/// WAL mode.
const JOURNAL_MODE_OFFSET: u64 = 18;
const ROLLBACK_JOURNAL: u8 = 1;

/// Which files the database, its log and the log's index were when they were opened.
pub struct FileIdentity {
    paths: [PathBuf; 3],
    inodes: [Inode; 3],
    /// Closing any descriptor of a file drops the process's locks on it, so this must outlive every
    /// connection.
    database: File,
    was_overwritten: AtomicBool,
}

#[derive(PartialEq)]
struct Inode {
    device: u64,
    number: u64,
}

impl From<Metadata> for Inode {
    fn from(metadata: Metadata) -> Self {
        Self {
            device: metadata.dev(),
            number: metadata.ino(),
        }
    }
}

impl FileIdentity {
    /// `database` was opened before a connection to `path` that is still open, and in WAL mode.
    pub fn new(path: &Path, database: File) -> io::Result<Self> {
        let resolved = path.canonicalize()?;
        let [log, index] = ["-wal", "-shm"].map(|suffix| {
            let mut name = resolved.clone().into_os_string();
            name.push(suffix);
            PathBuf::from(name)
        });
        let inodes = [
            database.metadata()?.into(),
            log.metadata()?.into(),
            index.metadata()?.into(),
        ];
        Ok(Self {
            paths: [path.to_owned(), log, index],
            inodes,
            database,
            was_overwritten: AtomicBool::new(false),
        })
    }

    pub fn check(&self) -> Result<()> {
        for (path, inode) in self.paths.iter().zip(&self.inodes) {
            match path.metadata().map(Inode::from) {
                Ok(found) if found == *inode => {}
                Ok(_) => return Err(replaced(path, "replaced")),
                Err(error) if error.kind() == io::ErrorKind::NotFound => {
                    return Err(replaced(path, "removed"));
                }
                Err(error) => {
                    return Err(StoreError::unavailable(format!(
                        "{}: {error}",
                        path.display()
                    )));
                }
            }
        }
        // `cp` keeps the inode. It shows all the same, since a backup is not in WAL mode.
        let mut mode = [0];
        if self
            .database
            .read_exact_at(&mut mode, JOURNAL_MODE_OFFSET)
            .is_ok()
            && mode == [ROLLBACK_JOURNAL]
        {
            self.was_overwritten.store(true, Ordering::Relaxed);
        }
        if self.was_overwritten.load(Ordering::Relaxed) {
            return Err(replaced(&self.paths[0], "overwritten"));
        }
        Ok(())
    }
}

fn replaced(path: &Path, how: &str) -> StoreError {
    StoreError::Replaced(format!(
        "{} was {how} while it was in use: restart the gateway",
        path.display()
    ))
}
