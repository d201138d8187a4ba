//! Puts a stack back in time: from a backup, or from a plain copy of its folder.

use std::{fs, path::PathBuf};

use super::{Stack, template::copy};
use crate::Program;

/// An archive, with the identity that opens it.
pub struct Backup {
    archive: PathBuf,
    identity: PathBuf,
}

impl Stack {
    pub async fn back_up(&mut self) -> Backup {
        let identity = self.path(&format!("backup-{}", rand::random::<u64>()));
        let archive = identity.with_extension("age");
        Program::new("age-keygen").arg("-o").arg(&identity).run().await.ok();
        let recipient = Program::new("age-keygen").arg("-y").arg(&identity).run().await.ok().stdout;
        let create = ["backup", "create", "--recipient", recipient.trim(), "--output"];
        self.ops_command().args(create).arg(&archive).run().await.ok();
        Backup { archive, identity }
    }

    /// Kills the stack, deletes its whole folder, and starts it from the archive alone.
    pub async fn restore(&mut self, backup: &Backup) {
        self.destroy().await;
        let restore = self.ops_command().args(["backup", "restore"]).arg(&backup.archive);
        restore.arg("--identity").arg(&backup.identity).run().await.ok();
        self.restart().await;
    }

    /// Stops the stack for a moment, to copy its folder.
    pub async fn snapshot(&mut self) -> PathBuf {
        let snapshot = self.path(&format!("snapshot-{}", rand::random::<u64>()));
        self.stop().await.ok();
        copy(&self.dir, &snapshot).await;
        self.restart().await;
        snapshot
    }

    /// Starts the stack on a snapshot, and tells nobody.
    pub async fn roll_back(&mut self, snapshot: &std::path::Path) {
        self.destroy().await;
        copy(snapshot, &self.dir).await;
        self.restart().await;
    }

    async fn destroy(&mut self) {
        if !self.process().has_ended() {
            self.kill().await;
        }
        fs::remove_dir_all(&self.dir).expect("deleting the stack's folder");
    }
}
