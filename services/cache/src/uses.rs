//! Notes when files are used, and holds those that are being transferred.
//!
//! Both reach PostgreSQL in batches, so that a hit costs no write of its own.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use qpc_runtime::database::PgPool;

use crate::{file::FileId, lock};

pub(crate) const SAVE_PERIOD: Duration = Duration::from_millis(250);

/// A hold outlasts a failover of the database, and ends soon after its replica dies.
pub(crate) const HOLD: Duration = Duration::from_secs(30);
pub(crate) const RENEW_PERIOD: Duration = Duration::from_secs(5);

const MAX_UNSAVED: usize = 100_000;

#[derive(Default)]
pub(crate) struct Uses {
    unsaved: Mutex<HashMap<FileId, Instant>>,
    /// Lets an eviction wait for uses that are on their way to the database.
    saving: tokio::sync::Mutex<()>,
    held: Mutex<HashMap<FileId, Arc<()>>>,
}

/// While it lives, the file's `held_until` is kept ahead of the clock.
pub(crate) struct Hold {
    _share: Arc<()>,
}

impl Uses {
    pub(crate) fn note(&self, file: FileId) {
        let mut unsaved = lock(&self.unsaved);
        if unsaved.len() < MAX_UNSAVED {
            unsaved.insert(file, Instant::now());
        }
    }

    /// The caller has set `held_until` itself for a start.
    pub(crate) fn hold(&self, file: FileId) -> Hold {
        Hold { _share: lock(&self.held).entry(file).or_default().clone() }
    }

    pub(crate) async fn save(&self, pool: &PgPool) -> sqlx::Result<()> {
        let _turn = self.saving.lock().await;
        let uses = lock(&self.unsaved).clone();
        if uses.is_empty() {
            return Ok(());
        }
        let (files, ages): (Vec<_>, Vec<_>) =
            uses.iter().map(|(file, at)| (file.0, at.elapsed().as_secs_f64())).unzip();
        // Waiting for a row could deadlock with another replica's batch. Whoever has it is using
        // the file too, or removing it.
        sqlx::query!(
            "UPDATE cache.files SET used_at = greatest(used_at, now() - make_interval(secs => age))
             FROM unnest($1::bigint[], $2::float8[]) AS uses (file, age)
             WHERE id = file
               AND id IN (SELECT id FROM cache.files WHERE id = ANY($1) FOR NO KEY UPDATE SKIP LOCKED)",
            &files,
            &ages,
        )
        .execute(pool)
        .await?;
        lock(&self.unsaved).retain(|file, at| uses.get(file) != Some(at));
        Ok(())
    }

    pub(crate) async fn renew_holds(&self, pool: &PgPool) -> sqlx::Result<()> {
        let files: Vec<_> = {
            let mut held = lock(&self.held);
            held.retain(|_, share| Arc::strong_count(share) > 1);
            held.keys().map(|file| file.0).collect()
        };
        if !files.is_empty() {
            sqlx::query!(
                "UPDATE cache.files SET held_until = now() + make_interval(secs => $2)
                 WHERE id IN (SELECT id FROM cache.files WHERE id = ANY($1) FOR NO KEY UPDATE SKIP LOCKED)",
                &files,
                HOLD.as_secs_f64(),
            )
            .execute(pool)
            .await?;
        }
        Ok(())
    }
}
