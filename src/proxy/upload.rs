//! Sends a request's body to the upstream.

use bytes::Bytes;
use tokio::sync::SetOnce;

use super::relay::Failure;
use crate::net::Writer;
use crate::session::{BodyLength, RequestBody};
use crate::upstream::UpstreamError;

/// A streamed body up to this size is copied, so that an idempotent request can be sent again.
const MAX_COPY: usize = 64 << 10;

pub struct Upload {
    length: BodyLength,
    /// What was read before forwarding began.
    held: Bytes,
    /// All that has been streamed since. `None` if the request cannot be sent again.
    copy: Option<Vec<u8>>,
}

impl Upload {
    pub fn new(body: &mut RequestBody, is_idempotent: bool) -> Self {
        Self { length: body.length(), held: body.take_held(), copy: is_idempotent.then(Vec::new) }
    }

    pub fn length(&self) -> BodyLength {
        self.length
    }

    pub fn is_repeatable(&self) -> bool {
        self.copy.is_some()
    }

    /// Sends the head that `writer` holds and then the body, and sets `succeeded`. An upstream that has closed is no
    /// failure here, since it may have sent a response first.
    pub async fn send(
        &mut self,
        body: &mut RequestBody,
        writer: &mut Writer,
        succeeded: &SetOnce<bool>,
    ) -> Result<(), Failure> {
        let mut result = Ok(());
        if !matches!(self.length, BodyLength::Absent | BodyLength::Known(0)) {
            result = Box::pin(self.write_body(body, writer)).await;
        }
        if result.is_ok() {
            result = writer.flush().await.map_err(write_failure);
        }
        succeeded.set(result.is_ok()).ok();
        match result {
            Err(Failure::Upstream(UpstreamError::Write(_))) => Ok(()),
            other => other,
        }
    }

    async fn write_body(&mut self, body: &mut RequestBody, writer: &mut Writer) -> Result<(), Failure> {
        writer.write_body(&self.held).await.map_err(write_failure)?;
        match &self.copy {
            Some(copy) => writer.write_body(copy).await.map_err(write_failure)?,
            None => self.held = Bytes::new(),
        }
        while !body.is_done() {
            // The writer is flushed only if the next piece is not there yet.
            let piece = tokio::select! {
                biased;
                piece = body.read() => piece?,
                Err(error) = writer.flush() => return Err(write_failure(error)),
            };
            let Some(piece) = piece else { break };
            self.keep_copy(&piece);
            writer.write_body(&piece).await.map_err(write_failure)?;
        }
        writer.end_body();
        Ok(())
    }

    fn keep_copy(&mut self, piece: &[u8]) {
        match &mut self.copy {
            Some(copy) if copy.len() + piece.len() <= MAX_COPY => copy.extend_from_slice(piece),
            _ => self.copy = None,
        }
    }
}

fn write_failure(error: std::io::Error) -> Failure {
    UpstreamError::writing(error).into()
}
