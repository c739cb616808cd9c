//! What the server does when the caller does not check it in turn, as a stranger would not.

mod connections;

use capstan_proto::v1::Role;
use tokio::net::TcpStream;

use super::auth::{Authenticator, Security};
use crate::{
    cluster_file::ClusterFile,
    trust::{Holder, Identity, Revocations, Secret, rights, tls, unix_s},
};

fn issued(by: &ClusterFile, holder: &Holder) -> Secret {
    let key = Identity::new_key();
    let certificate = by.secret.certify(holder, key.public_key_raw()).unwrap();
    Secret::issued(by.secret.authority(), Identity::issued(&certificate, &key).unwrap())
}

/// Who the server takes a caller for.
async fn handshake(server: &ClusterFile, caller: Option<&Secret>) -> std::io::Result<Option<Holder>> {
    let listener = super::listen(([127, 0, 0, 1], 0).into()).unwrap();
    let socket = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
    let accept = tls::accept(listener.accept().await.unwrap().0, &server.secret);
    let identity = caller.map(Secret::identity);
    let connect = tls::connect(socket, server.secret.authority(), identity.as_deref(), tls::COORDINATOR);
    Ok(tokio::join!(accept, connect).0?.2)
}

#[tokio::test]
async fn only_this_clusters_certificates_are_taken() {
    let [ours, theirs] = [(); 2].map(|()| ClusterFile::generate(Vec::new()));
    let holder = Holder { buckets: vec!["a".into()], expires_unix_s: unix_s() + 600, ..Holder::new(Role::Client) };
    assert_eq!(handshake(&ours, Some(&issued(&ours, &holder))).await.unwrap(), Some(holder.clone()));
    assert_eq!(handshake(&ours, None).await.unwrap(), None);
    for stranger in [issued(&theirs, &holder), theirs.secret.clone()] {
        assert!(handshake(&ours, Some(&stranger)).await.is_err());
    }
}

#[test]
fn the_secret_counts_only_on_loopback_and_a_stranger_can_only_ask_to_join() {
    let cluster = ClusterFile::generate(Vec::new());
    let auth = Authenticator::new(&cluster, Revocations::default());
    let bearer = format!("Bearer {}", cluster.secret.root().unwrap());
    let headers = [(http::header::AUTHORIZATION, bearer.parse().unwrap())].into_iter().collect();
    let role =
        |security, path| auth.admit(&security, path, &headers).ok().map(|caller| caller.map(|it| it.holder.role));
    let status = "/capstan.v1.Cluster/GetStatus";
    assert_eq!(role(Security::Loopback, status), Some(Some(Role::Admin)));
    assert_eq!(role(Security::Anonymous, rights::JOIN), Some(None));
    for (security, path) in
        [(Security::Exposed, status), (Security::Exposed, rights::JOIN), (Security::Anonymous, status)]
    {
        assert_eq!(role(security, path), None, "{path}");
    }
}
