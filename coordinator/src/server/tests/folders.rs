use std::collections::BTreeMap;

use super::*;

fn refusal(dir: &Path, start: Start) -> String {
    Process::try_start(CoordinatorConfig::new(dir, start)).unwrap_err().to_string()
}

fn contents(dir: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let read =
        |path: PathBuf| if path.is_dir() { contents(&path) } else { [(path.clone(), fs::read(path).unwrap())].into() };
    fs::read_dir(dir).unwrap().flat_map(|entry| read(entry.unwrap().path())).collect()
}

#[test]
fn a_lone_member_leads_at_once_and_rebuilds_what_it_can() {
    let root = tempdir().unwrap();
    let dir = root.path();
    let mut member = Process::init(dir);
    let id = member.id();
    let harms: [&dyn Fn(); 3] = [&|| (), &|| damage_snapshots(dir), &|| fs::remove_dir_all(dir.join("state")).unwrap()];
    for (round, harm) in harms.into_iter().enumerate() {
        member.create_buckets(round * 20..round * 20 + 20);
        member.stop();
        harm();
        member = Process::init(dir);
        assert!(member.leads());
        assert_eq!(
            (member.id(), member.buckets(), member.listed()),
            (id, round * 20 + 20, vec![member.address.clone()])
        );
    }
    member.stop();
    damage_snapshots(dir);
    fs::remove_dir_all(dir.join("state")).unwrap();
    assert!(refusal(dir, Start::Init).contains(".snap\" is missing or damaged"));
    fs::remove_dir_all(dir.join("log")).unwrap();
    assert!(refusal(dir, Start::Init).contains(".raftlog\" is missing"));
}

#[test]
fn folders_in_use_foreign_or_too_new_are_refused_untouched() {
    let root = tempdir().unwrap();
    let dir = root.path();
    let member = Process::init(dir);
    assert!(refusal(dir, Start::Init).contains("in use"));
    member.stop();
    let refused = |start, complaint| {
        let before = contents(dir);
        let refusal = refusal(dir, start);
        assert!(refusal.contains(complaint) && contents(dir) == before, "{refusal}");
    };
    refused(Start::Join(ClusterFile::generate(vec!["127.0.0.1:1".to_owned()])), "belongs to cluster");
    fs::write(dir.join("member.toml"), "version = 2").unwrap();
    refused(Start::Init, "upgrade Capstan");
    ["member.toml", "member.toml.spare"].into_iter().for_each(|name| fs::remove_file(dir.join(name)).unwrap());
    refused(Start::Init, "so is its spare copy");
    fs::remove_dir_all(dir.join("snapshots")).unwrap();
    refused(Start::Init, "choose an empty folder");
}

#[test]
fn an_interrupted_init_or_join_can_be_repeated() {
    let root = tempdir().unwrap();
    let (first, second) = (root.path().join("a"), root.path().join("b"));
    let vacant = |dir: &Path, start: &Start| {
        let Found::Vacant(lock) = Folder::inspect(dir, start).unwrap() else { panic!("it holds a member") };
        Folder::create(&CoordinatorConfig::new(dir, start.clone()), lock, "127.0.0.1:1").unwrap()
    };
    vacant(&first, &Start::Init).record(Stage::New).unwrap();
    fs::remove_dir_all(first.join("snapshots")).unwrap();
    let founder = Process::init(&first);
    founder.create_buckets(0..2);

    // This one got as far as being added as a member, at an address that it no longer has.
    let id = vacant(&second, &Start::Join(founder.coordinator.cluster_file())).id;
    let gone = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let added = founder.coordinator.consensus.add_member(id, gone.local_addr().unwrap().to_string());
    founder.runtime.block_on(added).unwrap();
    let joiner = Process::join(&second, &founder);
    assert_eq!((joiner.id(), joiner.own_buckets()), (id, 2));
    let both = [founder.address.clone(), joiner.address.clone()];
    until("the founder's file lists both", || (founder.listed() == both).then_some(()));
}

#[test]
fn a_join_that_is_not_let_in_leaves_the_folder_free() {
    let root = tempdir().unwrap();
    let other = Process::init(&root.path().join("a"));
    let dir = root.path().join("b");
    let refusal = refusal(&dir, Start::Join(ClusterFile::generate(vec![other.address.clone()])));
    assert!(refusal.contains("another cluster") && contents(&dir).is_empty(), "{refusal}");

    let config =
        CoordinatorConfig { advertise: Some("0.0.0.0:7".to_owned()), ..CoordinatorConfig::new(&dir, Start::Init) };
    assert!(matches!(Process::try_start(config), Err(Cause::Unspecified(_))));
}

#[test]
fn a_command_from_a_newer_release_stops_the_coordinator() {
    let root = tempdir().unwrap();
    let member = Process::init(root.path());
    // Nothing but a field that no release has used.
    let command = vec![0xf8, 0x7f, 1];
    assert!(member.runtime.block_on(member.coordinator.consensus.propose(command)).is_err());
    assert!(member.stopped().unwrap_err().to_string().contains("newer release"));
    assert!(refusal(root.path(), Start::Init).contains("newer release"));
}
