//! A bucket as of one commit, kept on the volume for a backup. It outlasts the bucket's owner.

use std::sync::Arc;

use tokio::sync::MutexGuard;

use super::BucketStore;
use super::buffer::Layer;
use crate::StorageError;

/// A bucket's rows as of one commit, kept readable for a backup.
pub struct Checkpoint {
    /// SlateDB's.
    pub id: String,
    /// The last commit that it has.
    pub version: u64,
}

/// The one right to install, for a caller that has yet to say up to where.
pub struct Cut<'a> {
    store: &'a BucketStore,
    layer: Option<Arc<Layer>>,
    _turn: MutexGuard<'a, ()>,
}

impl BucketStore {
    /// Waits for an install that is under way. Returns nothing if the last one has failed.
    pub async fn prepare_cut(&self) -> Option<Cut<'_>> {
        let _turn = self.install_turn.lock().await;
        let is_sound = !self.buffer.lock().is_installing() && !self.database().is_closed();
        is_sound.then_some(Cut { store: self, layer: None, _turn })
    }
}

impl Cut<'_> {
    /// Sets apart all commits that are durable now. Call it once.
    pub fn make(&mut self) {
        self.store.publish(self.store.log.durable_now());
        (self.layer, _) = self.store.buffer.lock().begin_install();
    }

    /// Installs those and no more.
    pub async fn keep(self) -> Result<Checkpoint, StorageError> {
        if let Some(layer) = &self.layer {
            self.store.install_layer(layer).await?;
        }
        let database = self.store.database();
        let id = database.checkpoint().await?;
        Ok(Checkpoint { id, version: database.installed_version() })
    }
}
