//! Creates files that hold secrets.

use std::fs::{File, OpenOptions, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::Path;

pub fn folder_of(path: &Path) -> &Path {
    path.parent()
        .filter(|folder| !folder.as_os_str().is_empty())
        .unwrap_or(Path::new("."))
}

/// Creates a new file with mode 0600. Root hands it to the folder's owner, so that the service can
/// open it.
pub fn create_private(path: &Path) -> io::Result<File> {
    let file = OpenOptions::new()
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(path)?;
    if rustix::process::geteuid().is_root() {
        let folder = folder_of(path).metadata()?;
        fchown(&file, Some(folder.uid()), Some(folder.gid()))?;
    }
    Ok(file)
}

/// Like [`create_private`], for a file that the service only reads. Where root shares a folder with
/// the service's group, as under /etc, that group may read it.
pub fn create_for_reading(path: &Path) -> io::Result<File> {
    let file = create_private(path)?;
    let owner = file.metadata()?;
    if owner.uid() == 0 && owner.gid() != 0 {
        file.set_permissions(Permissions::from_mode(0o640))?;
    }
    Ok(file)
}
