//! The cache's folder or bucket, as someone with access to it sees it.

use std::{
    env, fs,
    path::{Path, PathBuf},
};

use futures::TryStreamExt;
use object_store::{ObjectStore, ObjectStoreExt, local::LocalFileSystem};

use crate::{Bucket, Port, Stack, StackBuilder, eventually};

pub struct Blobs {
    objects: Box<dyn ObjectStore>,
    folder: PathBuf,
    bucket: Option<(Bucket, Port)>,
}

impl Blobs {
    /// Starts a stack on a folder, or on a bucket if `QPC_TEST_BUCKET` is set.
    pub async fn start(stack: StackBuilder) -> (Stack, Self) {
        if env::var_os("QPC_TEST_BUCKET").is_some_and(|value| !value.is_empty()) {
            return Self::start_on_bucket(stack).await;
        }
        let stack = stack.start().await;
        let folder = stack.dir().join("cache");
        eventually("the cache's folder", async || folder.is_dir()).await;
        let objects = Box::new(LocalFileSystem::new_with_prefix(&folder).expect("the folder"));
        (stack, Self { objects, folder, bucket: None })
    }

    pub async fn start_on_bucket(stack: StackBuilder) -> (Stack, Self) {
        let bucket = Bucket::start().await;
        let (stack, objects) = (bucket.attach(stack).start().await, Box::new(bucket.objects()));
        (stack, Self { objects, folder: PathBuf::new(), bucket: Some((bucket, Port::free())) })
    }

    pub fn folder(&self) -> Option<&Path> {
        self.bucket.is_none().then_some(&self.folder)
    }

    /// In order, drafts included.
    pub async fn names(&self) -> Vec<String> {
        let mut names = match self.folder() {
            Some(folder) => files_in(folder, folder),
            None => {
                let listed = self.objects.list(Some(&"some/prefix".into()));
                listed
                    .map_ok(|object| object.location.to_string())
                    .try_collect()
                    .await
                    .expect("a listing")
            }
        };
        names.sort();
        names
    }

    /// The name of the object that holds `bytes`.
    pub async fn name_of(&self, bytes: &[u8]) -> String {
        let hash = blake3::hash(bytes).to_string();
        self.names()
            .await
            .into_iter()
            .find(|name| name.contains(&hash))
            .expect("the blob is stored")
    }

    pub async fn read(&self, name: &str) -> Vec<u8> {
        let object = self.objects.get(&name.into()).await.expect("an object");
        object.bytes().await.expect("its bytes").into()
    }

    pub async fn write(&self, name: &str, bytes: Vec<u8>) {
        self.objects.put(&name.into(), bytes.into()).await.expect("writing an object");
    }

    pub async fn flip_a_bit(&self, name: &str) {
        let mut bytes = self.read(name).await;
        *bytes.last_mut().expect("no blob is empty") ^= 1;
        self.write(name, bytes).await;
    }

    pub async fn delete(&self, name: &str) {
        self.objects.delete(&name.into()).await.expect("deleting an object");
    }

    /// The bucket stops answering, or the folder is gone as if unmounted, until [`Blobs::come_back`].
    pub fn go_away(&self) {
        match &self.bucket {
            Some((bucket, nowhere)) => bucket.go_away(nowhere),
            None => fs::rename(&self.folder, self.folder.with_extension("away"))
                .expect("moving the folder"),
        }
    }

    pub fn come_back(&self) {
        match &self.bucket {
            Some((bucket, _)) => bucket.come_back(),
            None => fs::rename(self.folder.with_extension("away"), &self.folder)
                .expect("nothing is in its place"),
        }
    }
}

fn files_in(folder: &Path, root: &Path) -> Vec<String> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    let names = entries.flat_map(|path| match path.strip_prefix(root) {
        Ok(name) if !path.is_dir() => vec![name.to_string_lossy().into_owned()],
        _ => files_in(&path, root),
    });
    names.collect()
}
