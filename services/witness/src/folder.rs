//! The witness's files. Each is JSON with a format number, and is replaced whole or not at all.

use std::{
    fs::{self, DirBuilder, File, OpenOptions},
    io::{self, Write},
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

use anyhow::{Context as _, Result, anyhow, ensure};
use ed25519_dalek::SigningKey;
use qpc_runtime::Config;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use zeroize::{ZeroizeOnDrop, Zeroizing};

const FORMAT: u32 = 1;
const KEY_FILE: &str = "key.json";

pub(crate) struct Folder(PathBuf);

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    format: u32,
    #[serde(flatten)]
    content: T,
}

#[derive(Serialize, Deserialize, ZeroizeOnDrop)]
struct StoredKey {
    seed: String,
}

impl Folder {
    pub(crate) fn at(config: &Config) -> Result<Self> {
        let path = config.data_dir.join("witness");
        let created = DirBuilder::new().recursive(true).mode(0o700).create(&path);
        created.with_context(|| format!("cannot create {}; check `data_dir`", path.display()))?;
        Ok(Self(path))
    }

    /// Two processes with one key could each cosign another history.
    pub(crate) fn lock(&self) -> Result<File> {
        let lock = self.open("lock")?;
        lock.try_lock()
            .map_err(|_| anyhow!("another witness runs on {}; stop it first", self.0.display()))?;
        Ok(lock)
    }

    pub(crate) fn key(&self) -> Result<SigningKey> {
        let turn = self.open("key.lock")?;
        turn.lock()?;
        if let Some(stored) = self.read::<StoredKey>(KEY_FILE)? {
            let mut seed = Zeroizing::new([0; 32]);
            hex::decode_to_slice(&stored.seed, &mut *seed)
                .with_context(|| damaged(&self.0.join(KEY_FILE)))?;
            return Ok(SigningKey::from_bytes(&seed));
        }
        let key = SigningKey::generate(&mut rand::rngs::OsRng);
        self.write(KEY_FILE, &StoredKey { seed: hex::encode(key.as_bytes()) })?;
        Ok(key)
    }

    pub(crate) fn read<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>> {
        let path = self.0.join(name);
        let bytes = match fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            bytes => {
                Zeroizing::new(bytes.with_context(|| format!("cannot read {}", path.display()))?)
            }
        };
        let Versioned { format, content: serde::de::IgnoredAny } =
            serde_json::from_slice(&bytes).with_context(|| damaged(&path))?;
        ensure!(
            format == FORMAT,
            "{} has format {format}; use the release that wrote it",
            path.display()
        );
        let stored: Versioned<T> =
            serde_json::from_slice(&bytes).with_context(|| damaged(&path))?;
        Ok(Some(stored.content))
    }

    /// It is on the disk when this returns.
    pub(crate) fn write(&self, name: &str, content: &impl Serialize) -> Result<()> {
        self.write_as_is(name, &Versioned { format: FORMAT, content }).map(drop)
    }

    /// For what has a format of its own.
    pub(crate) fn write_as_is(&self, name: &str, content: &impl Serialize) -> Result<PathBuf> {
        let (path, next) = (self.0.join(name), format!("{name}.new"));
        let bytes = Zeroizing::new(serde_json::to_vec_pretty(content)?);
        let mut file = self.open(&next)?;
        let mut replace = || {
            file.set_len(0)?;
            file.write_all(&bytes)?;
            file.sync_all()?;
            fs::rename(self.0.join(&next), &path)?;
            File::open(&self.0)?.sync_all()
        };
        replace().with_context(|| format!("cannot write {}", path.display()))?;
        Ok(path)
    }

    fn open(&self, name: &str) -> Result<File> {
        let path = self.0.join(name);
        let file =
            OpenOptions::new().write(true).create(true).truncate(false).mode(0o600).open(&path);
        file.with_context(|| format!("cannot write {}", path.display()))
    }
}

fn damaged(path: &Path) -> String {
    format!(
        "{} is damaged; restore it, or start as a new witness in another folder",
        path.display()
    )
}
