//! A binary upgrade. The old process starts the new one with a socket for standard input, sends its
//! listeners down it, and goes on serving until the new one writes back that it is ready.

use std::io::{IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::net::TcpListener;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, bail};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags,
};
use tokio::io::AsyncReadExt;

use super::listeners::Listener;

/// Set for the new process.
const VARIABLE: &str = "TCX_GATEWAY_HANDOVER";
/// Linux passes no more descriptors in one message.
const MAX_SOCKETS: usize = 253;
const START_TIMEOUT: Duration = Duration::from_mins(1);

/// The path that this program was started by. A link is not followed, so that repointing it
/// upgrades too.
pub fn program() -> std::io::Result<PathBuf> {
    match std::env::args_os()
        .next()
        .map(PathBuf::from)
        .filter(|path| path.components().count() > 1 && path.is_file())
    {
        Some(path) => std::path::absolute(path),
        None => std::env::current_exe(),
    }
}

/// Returns the new process's id once it serves. On any failure it is ended, and nothing has
/// changed.
pub async fn start_successor(
    program: &Path,
    config: &Path,
    listeners: &[Listener],
) -> anyhow::Result<u32> {
    let (ours, theirs) = UnixStream::pair()?;
    let sockets: Vec<BorrowedFd<'_>> = listeners
        .iter()
        .map(|listener| listener.socket.as_fd())
        .collect();
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MAX_SOCKETS))];
    let mut message = SendAncillaryBuffer::new(&mut space);
    anyhow::ensure!(
        message.push(SendAncillaryMessage::ScmRights(&sockets)),
        "there are too many listeners to hand over"
    );
    rustix::net::sendmsg(
        &ours,
        &[IoSlice::new(b"L")],
        &mut message,
        SendFlags::empty(),
    )?;

    let child = std::process::Command::new(program)
        .arg("run")
        .arg("--config")
        .arg(config)
        .env(VARIABLE, "1")
        .stdin(OwnedFd::from(theirs))
        .spawn();
    let mut successor = KillOnDrop(Some(
        child.with_context(|| format!("cannot start {}", program.display()))?,
    ));
    ours.set_nonblocking(true)?;
    match tokio::time::timeout(
        START_TIMEOUT,
        tokio::net::UnixStream::from_std(ours)?.read_u8(),
    )
    .await
    {
        Ok(Ok(_)) => successor
            .0
            .take()
            .map(|child| child.id())
            .context("the new process is gone"),
        Ok(Err(_)) => bail!("the new process ended before it was ready"),
        Err(_) => bail!("the new process was not ready in time"),
    }
}

/// Ends the process unless it has been taken out.
struct KillOnDrop(Option<std::process::Child>);

impl Drop for KillOnDrop {
    fn drop(&mut self) {
        if let Some(mut child) = self.0.take() {
            drop(child.kill().and_then(|()| child.wait()));
        }
    }
}

/// Whether this process was started to replace another.
pub fn is_successor() -> bool {
    std::env::var_os(VARIABLE).is_some()
}

/// The listeners of the process that this one replaces, if there is one.
pub fn inherited() -> anyhow::Result<Vec<TcpListener>> {
    if !is_successor() {
        return Ok(Vec::new());
    }
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MAX_SOCKETS))];
    let mut message = RecvAncillaryBuffer::new(&mut space);
    rustix::net::recvmsg(
        std::io::stdin(),
        &mut [IoSliceMut::new(&mut [0])],
        &mut message,
        RecvFlags::empty(),
    )
    .context("cannot receive the old process's listeners")?;
    let sockets = message.drain().filter_map(|part| {
        if let RecvAncillaryMessage::ScmRights(sockets) = part {
            Some(sockets)
        } else {
            None
        }
    });
    // Otherwise the next upgrade would inherit each twice.
    sockets
        .flatten()
        .map(|socket| {
            Ok(
                rustix::io::fcntl_setfd(&socket, rustix::io::FdFlags::CLOEXEC)
                    .map(|()| socket.into())?,
            )
        })
        .collect()
}

pub fn report_ready() -> anyhow::Result<()> {
    if is_successor() {
        rustix::io::write(std::io::stdin(), b"R").context("cannot tell the old process to stop")?;
    }
    Ok(())
}
