//! Asks every server about itself.
//!
//! The first round asks the leader and the coordinators in the cluster file, to learn who the members are. The second
//! asks all members. Each round's calls are made at once, so the time does not grow with the cluster. The calls do not
//! go through a `Client`, which would renew the credentials that are being examined.

use std::{
    fs,
    os::unix::fs::PermissionsExt,
    path::PathBuf,
    time::{Duration, SystemTime},
};

use capstan_proto::{
    failure::Failure,
    v1::{
        Contact, ExamineRequest, FindUnratedRequest, GetStatusRequest, GetStatusResponse, Member, NodeStatus,
        PingRequest, Role, checkup_client::CheckupClient, cluster_client::ClusterClient, titles_client::TitlesClient,
    },
};
use capstan_rpc::{
    checkup::{self, MAX_PEERS},
    cluster_file::ClusterFile,
    leader::Coordinators,
    transport::Credentials,
    trust::unix_s,
};
use futures::future::join_all;
use http::{Uri, header};
use tokio::{net::TcpStream, time::timeout};

use super::facts::{Answer, Clock, Facts, FileFacts, Kind, Server, Unrated};
use crate::admin::health;

/// The time limit of each round. It is long enough for an election, and for a member to give up on its peers.
const TIMEOUT: Duration = checkup::TIMEOUT.saturating_add(Duration::from_secs(2));
const MAX_UNRATED_NAMES: usize = 3;

pub(super) async fn facts(file: &ClusterFile, path: PathBuf) -> Facts {
    let (credentials, holder) = (Credentials::new(file), file.secret.holder());
    let mut listed: Vec<_> = file.coordinators.iter().map(|it| Server::new(Kind::Coordinator, 0, it)).collect();
    let (status, unrated, ()) = tokio::join!(status(file), unrated(file), ask_all(&mut listed, &credentials, &[]));

    let views = listed.iter().filter_map(Server::examination).filter(|view| !view.members.is_empty());
    let mut servers = match (&status, views.max_by_key(|view| (view.nodes.len(), view.members.len()))) {
        (Ok(status), _) => from_leader(status),
        (_, Some(view)) => list_servers(&view.members, &view.nodes, false),
        (_, None) => Vec::new(),
    };
    let is_stale = listed.iter().all(|server| server.answer.is_err());
    let tried_links = holder.role == Role::Admin;
    if servers.is_empty() {
        servers = listed;
    } else {
        let peers = servers.iter().filter(|server| tried_links && server.kind != Kind::Gateway);
        let peers: Vec<_> = peers.map(|peer| Contact { id: peer.id, address: peer.address.clone() }).collect();
        ask_all(&mut servers, &credentials, &peers).await;
    }

    let file = FileFacts {
        mode: fs::metadata(&path).map_or(0, |metadata| metadata.permissions().mode()),
        path,
        coordinators: file.coordinators.clone(),
        is_stale,
        credentials_left_s: if holder.life_s == 0 { 0 } else { holder.expires_unix_s.saturating_sub(unix_s()) },
        credentials_life_s: holder.life_s,
    };
    Facts { file, status, servers, tried_links, unrated }
}

/// Searches the library for as long as a round lasts. It finds nothing if the leader is too old or refuses the caller.
async fn unrated(file: &ClusterFile) -> Unrated {
    let mut found = Unrated { is_partial: true, ..Unrated::default() };
    let search = async {
        let (coordinators, mut request) = (Coordinators::new(file)?, FindUnratedRequest::default());
        while found.is_partial {
            let asked = &request;
            let ask = |channel| async move { TitlesClient::new(channel).find_unrated(asked.clone()).await };
            let page = coordinators.call(TIMEOUT, ask).await?;
            found.count += page.count;
            found.names.extend(page.names);
            found.names.truncate(MAX_UNRATED_NAMES);
            (found.is_partial, request.start) = (!page.next.is_empty(), page.next);
        }
        Ok::<_, Failure>(())
    };
    let _ = timeout(TIMEOUT, search).await;
    found
}

async fn status(file: &ClusterFile) -> Result<GetStatusResponse, Failure> {
    let ask = |channel| async { ClusterClient::new(channel).get_status(GetStatusRequest::default()).await };
    Coordinators::new(file)?.call(TIMEOUT, ask).await
}

fn from_leader(status: &GetStatusResponse) -> Vec<Server> {
    let mut servers = list_servers(&status.members, &status.nodes, true);
    servers.extend(status.gateways.iter().map(|gateway| Server {
        is_heard: Some(true),
        name: gateway.name.clone(),
        version: gateway.version.clone(),
        open_files_limit: gateway.open_files_limit,
        ..Server::new(Kind::Gateway, 0, &gateway.url)
    }));
    servers
}

fn list_servers(members: &[Member], nodes: &[NodeStatus], is_leaders_view: bool) -> Vec<Server> {
    let coordinators = members.iter().map(|member| Server {
        is_heard: is_leaders_view.then_some(member.reachable),
        name: member.name.clone(),
        version: member.version.clone(),
        ..Server::new(Kind::Coordinator, member.id, &member.address)
    });
    let nodes = nodes.iter().map(|node| Server {
        is_heard: is_leaders_view.then_some(node.up),
        name: node.name.clone(),
        version: node.version.clone(),
        domain: node.domain.clone(),
        ..Server::new(Kind::Node, node.id, &node.address)
    });
    coordinators.chain(nodes).collect()
}

/// Fills in each server's answer. `peers` is empty, or lists the coordinators and nodes in the order of `servers`.
async fn ask_all(servers: &mut [Server], credentials: &Credentials, peers: &[Contact]) {
    let coordinators = servers.iter().filter(|server| server.kind == Kind::Coordinator).count();
    let calls = servers.iter_mut().enumerate().map(|(at, server)| async move {
        let asked = async {
            match server.kind {
                Kind::Gateway => ask_gateway(&server.address).await,
                _ => examine(server, credentials, peers_to_ping(peers, coordinators, at)).await,
            }
        };
        let asked = timeout(TIMEOUT, asked).await;
        if let Ok(answer) = asked {
            server.answer = answer;
        }
        if let Some((version, limit)) = server.examination().map(|it| (it.version.clone(), it.open_files_limit)) {
            (server.version, server.open_files_limit) = (version, limit);
        }
    });
    join_all(calls).await;
}

/// Chooses the peers of the server at index `at`: every coordinator, and as many of the nodes that follow it as fit.
fn peers_to_ping(peers: &[Contact], coordinators: usize, at: usize) -> Vec<Contact> {
    let first_node = coordinators.min(peers.len());
    let after = (at + 1).clamp(first_node, peers.len());
    let order = (0..first_node).chain(after..peers.len()).chain(first_node..after);
    order.filter(|&other| other != at).take(MAX_PEERS).map(|other| peers[other].clone()).collect()
}

async fn examine(server: &Server, credentials: &Credentials, peers: Vec<Contact>) -> Result<Answer, Failure> {
    let mut client = CheckupClient::new(credentials.channel(&server.address)?);
    let examination = client.examine(ExamineRequest { peers }).await?.into_inner();
    if server.id != 0 && examination.id != server.id {
        return Err(Failure::unavailable("another member answers at that address"));
    }
    // The connection is open by now, so the round trip is short.
    let sent = SystemTime::now();
    let clock = client.ping(PingRequest {}).await.ok().map(|answer| compare(answer.get_ref().unix_ms as i64, sent, 0));
    Ok(Answer { examination: Some(examination), clock })
}

/// Asks a gateway, which has only its HTTP port. Its clock is read from a reply's date, unless the port needs TLS.
async fn ask_gateway(url: &str) -> Result<Answer, Failure> {
    let uri: Uri = url.parse().map_err(|_| Failure::invalid("its URL is malformed"))?;
    let is_plain = uri.scheme_str() == Some("http");
    let port = uri.port_u16().unwrap_or(if is_plain { 80 } else { 443 });
    let address = format!("{}:{port}", uri.host().unwrap_or_default());
    if !is_plain {
        TcpStream::connect(address).await.map_err(|error| Failure::unavailable(error.to_string()))?;
        return Ok(Answer::default());
    }
    let sent = SystemTime::now();
    let response = health::get(&address, "/").await.map_err(Failure::unavailable)?;
    let date =
        response.headers().get(header::DATE).and_then(|date| httpdate::parse_http_date(date.to_str().ok()?).ok());
    // A date has whole seconds, and a server may keep one for a second.
    Ok(Answer { examination: None, clock: date.map(|date| compare(unix_ms(date) + 1000, sent, 1000)) })
}

/// Compares a server's clock with ours, given that `theirs_ms` was read between `sent` and now.
fn compare(theirs_ms: i64, sent: SystemTime, resolution_ms: i64) -> Clock {
    let (sent, now) = (unix_ms(sent), unix_ms(SystemTime::now()));
    Clock {
        ahead_ms: theirs_ms.saturating_sub(sent.midpoint(now)),
        uncertainty_ms: (now - sent).abs() / 2 + resolution_ms,
    }
}

fn unix_ms(time: SystemTime) -> i64 {
    time.duration_since(SystemTime::UNIX_EPOCH).map_or(0, |elapsed| elapsed.as_millis() as i64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn in_a_large_cluster_everyone_pings_the_coordinators_and_is_pinged() {
        let peers: Vec<_> = (0..100).map(|id| Contact { id, address: String::new() }).collect();
        let mut pings = [0; 100];
        for at in 0..100 {
            let chosen = peers_to_ping(&peers, 3, at);
            assert!(chosen.len() == MAX_PEERS && !chosen.contains(&peers[at]));
            chosen.iter().for_each(|peer| pings[peer.id as usize] += 1);
        }
        assert!(pings[..3] == [99; 3] && pings.iter().all(|&count| count >= MAX_PEERS - 3), "{pings:?}");
        assert_eq!(peers_to_ping(&[], 3, 5), []);
    }
}
