//! Takes backups of the metadata, and restores them.

use std::io;

use futures::{SinkExt, StreamExt};
use prost::Message;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use weft_core::backup::{FORMAT, MAGIC, encode};
use weft_core::limits::MAX_MESSAGE_BYTES;
use weft_core::proto::{BackupPage, BackupRequest};
use weft_core::stripe::checksum::crc32c;
use weft_core::{Code, Failure};

use crate::admin::{Admin, admin};

#[derive(Debug, thiserror::Error)]
pub enum BackupError {
    #[error(transparent)]
    Cluster(#[from] Failure),
    #[error(transparent)]
    Local(#[from] io::Error),
}

fn damaged() -> Failure {
    Failure::new(Code::DataLost, "the backup is damaged or cut short")
}

async fn read_header(source: &mut (impl AsyncRead + Unpin)) -> Result<(), BackupError> {
    let mut header = Vec::new();
    source.take(MAGIC.len() as u64 + 2).read_to_end(&mut header).await?;
    match header.strip_prefix(MAGIC) {
        Some(format) if format == FORMAT.to_le_bytes() => Ok(()),
        Some([_, _]) => Err(Failure::invalid("the backup is from a newer version of Weft").into()),
        _ => Err(Failure::invalid("this is not a backup of Weft's metadata").into()),
    }
}

async fn read_page(source: &mut (impl AsyncRead + Unpin)) -> Result<BackupPage, BackupError> {
    let read = async {
        let (length, checksum) = (source.read_u32_le().await?, source.read_u32_le().await?);
        let mut bytes = vec![0; MAX_MESSAGE_BYTES.min(length as usize)];
        source.read_exact(&mut bytes).await?;
        Ok::<_, io::Error>(BackupPage::decode(&bytes[..]).ok().filter(|_| crc32c(&bytes) == checksum))
    };
    match read.await {
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Err(damaged().into()),
        page => Ok(page?.ok_or_else(damaged)?),
    }
}

impl Admin {
    /// Writes all the metadata as the leader has it, or else as `member` has it, with no need for a quorum. Returns
    /// the bytes written.
    pub async fn backup(&self, member: Option<&str>, mut sink: impl AsyncWrite + Unpin) -> Result<u64, BackupError> {
        let request = BackupRequest { allow_stale: member.is_some() };
        let ask = |channel| async move { admin(channel).backup(request).await };
        let mut pages = match member {
            None => self.link.call(self.patience, ask).await?,
            Some(name) if !self.link.members().contains_key(name) => {
                return Err(Failure::new(Code::NotFound, format!("no metadata server is named {name:?}")).into());
            }
            Some(name) => {
                let answers: Vec<_> = self.link.identify().collect().await;
                let own = answers.into_iter().find(|(found, _, identity)| found == name && identity.is_ok());
                let (_, channel, _) = own.ok_or_else(|| Failure::unavailable(format!("{name} does not answer")))?;
                ask(channel).await.map_err(Failure::from)?.into_inner()
            }
        };
        let mut total = 0;
        loop {
            let page = tokio::time::timeout(self.patience, pages.message())
                .await
                .unwrap_or(Ok(None))
                .map_err(Failure::from)?;
            let page = page.ok_or_else(|| Failure::unavailable("the metadata server broke the backup off"))?;
            let bytes = encode(&page);
            total += bytes.len() as u64;
            sink.write_all(&bytes).await?;
            if page.last {
                return Ok(sink.flush().await.map(|()| total)?);
            }
        }
    }

    /// Founds a new group from a backup. Every member must be up and empty, so that the old group cannot come back.
    pub async fn restore(&self, mut source: impl AsyncRead + Unpin) -> Result<(), BackupError> {
        read_header(&mut source).await?;
        let identities = self.identify_all().await;
        let mut members = self.link.members();
        for name in members.keys() {
            let identity =
                identities.get(name).ok_or_else(|| Failure::unavailable(format!("{name} does not answer")))?;
            if !identity.blank {
                return Err(
                    Failure::conflict(format!("{name} holds metadata; a restore needs every member empty")).into()
                );
            }
        }
        let (_, founder) = members.pop_first().ok_or_else(|| Failure::invalid("there is no member"))?;
        let (mut sender, pages) = futures::channel::mpsc::channel(1);
        let read = async move {
            loop {
                let page = read_page(&mut source).await?;
                let last = page.last;
                if sender.send(page).await.is_err() || last {
                    return Ok::<_, BackupError>(());
                }
            }
        };
        let (read, loaded) = tokio::join!(read, async { admin(founder).load_backup(pages).await });
        read?;
        Ok(loaded.map(drop).map_err(Failure::from)?)
    }
}
