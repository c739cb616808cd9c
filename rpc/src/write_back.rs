//! Writes renewed or rotated credentials back to their cluster file, so that a restart finds them.

use std::{fs, io, os::unix::fs::MetadataExt, path::Path};

use capstan_files::durable::FileError;
use tokio::task::spawn_blocking;

use crate::{cluster_file::ClusterFile, trust::Secret};

/// Writes a renewal or a rotation back to the file that the credentials came from, if it lacks one.
pub(crate) async fn save(secret: &Secret) -> Result<(), FileError> {
    let Some(path) = secret.origin().filter(|_| secret.is_unsaved()).map(Path::to_owned) else { return Ok(()) };
    let secret = secret.clone();
    spawn_blocking(move || store(&secret, &path)).await.unwrap_or(Ok(()))
}

fn store(secret: &Secret, path: &Path) -> Result<(), FileError> {
    let stored = ClusterFile::load(path)?;
    // Another process may have renewed it since, or the operator may have put other credentials there.
    if !secret.note_stored(&stored.secret.current()) {
        return Ok(());
    }
    // Replacing another user's file would lock that user out.
    if fs::metadata(path).map_err(FileError::io("read", path))?.uid() != rustix::process::geteuid().as_raw() {
        return Err(FileError::io("write", path)(io::Error::other("it belongs to another user")));
    }
    let renewed = ClusterFile { secret: secret.frozen(), ..stored };
    renewed.save(path)?;
    secret.note_stored(&renewed.secret.current());
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::trust::{Holder, Identity, public_key};
    use capstan_proto::v1::Role;

    #[test]
    fn a_certificate_never_gives_way_to_one_that_ends_sooner() {
        let (admin, holder, key) =
            (ClusterFile::generate(vec!["127.0.0.1:1".into()]), Holder::new(Role::Node), Identity::new_key());
        let ending = |expires_unix_s| {
            let certificate = admin.secret.certify(&Holder { expires_unix_s, ..holder.clone() }, &public_key(&key));
            Identity::new(&certificate.unwrap(), key.serialized_der()).unwrap()
        };
        let file = tempfile::NamedTempFile::new().unwrap();
        let save = |end| {
            let secret = Secret::issued(admin.secret.authority(), ending(end));
            ClusterFile { secret, ..admin.clone() }.save(file.path()).unwrap();
        };
        let load = || ClusterFile::load(file.path()).unwrap().secret;
        save(2000);
        let secret = load();
        assert!(secret.renew(secret.authority(), ending(1999)).unwrap_err().message.contains("clock"));
        assert_eq!((secret.holder().expires_unix_s, secret.is_unsaved()), (2000, false));

        secret.renew(secret.authority(), ending(3000)).unwrap();
        assert_eq!((secret.holder().expires_unix_s, secret.stored_expiry_unix_s()), (3000, 2000));
        save(4000);
        store(&secret, file.path()).unwrap();
        assert_eq!((load().holder().expires_unix_s, secret.stored_expiry_unix_s()), (4000, 3000));
    }
}
