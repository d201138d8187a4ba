//! Blocks, and the conversation list that carries them to the account's other devices.

use qpc_identity::Address;
use qpc_wire::{ErrorCode, pb};

use super::{Client, RECORD_TRIES};
use crate::{Error, Result};

impl Client {
    /// From now on nothing that `name` writes is shown, in any conversation, and their invitations
    /// are declined. Neither they nor the server are told. It holds on this device at once, even
    /// after [`Error::Unfinished`], and on the others from their next sync.
    pub async fn block(&self, name: &str) -> Result<Address> {
        let address = self.resolve(name)?;
        // A mistyped name must not pass for a block. Offline, it cannot be checked.
        match self.prove(address.clone()).await {
            Err(error) if error.code() == Some(ErrorCode::NoSuchAccount) => Err(error),
            _ => self.set_blocked(address, true).await,
        }
    }

    /// What they wrote while they were blocked stays unseen.
    pub async fn unblock(&self, name: &str) -> Result<Address> {
        self.set_blocked(self.resolve(name)?, false).await
    }

    /// As of the last sync.
    pub async fn blocked(&self) -> Result<Vec<Address>> {
        self.with(|device| device.blocked()).await
    }

    pub(super) async fn read_list(&self) -> Result<()> {
        let (mut request, mut response) = self.get_list().await?;
        let handover = response.handover.clone();
        let sealed = handover.clone();
        let is_password_lost = response.is_password_lost;
        let is_new = self.with(move |device| {
            if device.is_password_lost()? != is_password_lost {
                device.set_password_lost(is_password_lost)?;
            }
            device.is_new_handover(&sealed)
        });
        if is_new.await? {
            // Until the directory shows the key that signed it, the list is left alone.
            let _ = self.prove(self.address().clone()).await;
            let sealed = handover.clone();
            if !self.with(move |device| device.take_handover(&sealed)).await? {
                return Ok(());
            }
            (request, response) = self.get_list().await?;
        }
        if response.version != request.known_version && response.handover == handover {
            self.with(move |device| device.merge_list(&request, &response)).await?;
        }
        Ok(())
    }

    pub(super) async fn write_list(&self) -> Result<()> {
        for _ in 0..RECORD_TRIES {
            let Some(upload) = self.with(|device| device.list_upload()).await? else { break };
            self.with_synced(|device| device.secure_list()).await?;
            match self.call(&upload.request).await {
                Err(error) if error.code() == Some(ErrorCode::Stale) => self.read_list().await?,
                stored => {
                    let version = stored?.version;
                    self.with(move |device| device.list_uploaded(&upload, version)).await?;
                }
            }
        }
        Ok(())
    }

    async fn get_list(&self) -> Result<(pb::GetListRequest, pb::GetListResponse)> {
        let request = self.with(|device| device.list_request()).await?;
        Ok((request, self.call(&request).await?))
    }

    async fn set_blocked(&self, address: Address, blocked: bool) -> Result<Address> {
        let (read, whom) = (self.read_list().await, address.clone());
        self.with_synced(move |device| device.set_blocked(&whom, blocked)).await?;
        let shared = async {
            read?;
            self.write_list().await
        };
        let done = "the change holds on this device, and the others do not know of it yet".into();
        shared
            .await
            .map(|()| address)
            .map_err(|cause| Error::Unfinished { done, cause: cause.into() })
    }
}
