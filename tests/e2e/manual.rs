//! Runs the manual's pages that need other programs: the AWS CLI and nginx.

use std::{fs, net::TcpStream, path::Path};

use crate::harness::{Data, MIB, Page, Sandbox, Server, shell, wait_until};

#[test]
fn the_aws_cli_stores_a_folder() {
    let home = Sandbox::new();
    let dev = Server::start(&home, "dev --port 0");
    let film = home.write("films/film.mp4", Data::new(MIB));
    let aws = Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("python-tools").join("bin/aws");
    let mut page = Page::open("use/s3-clients.md");
    let printed = page.run(&home, "key create");
    let keys = printed.lines().filter(|line| line.starts_with("AWS_")).collect::<Vec<_>>().join(" ");
    page.swap("export", format!("export {keys} AWS_EC2_METADATA_DISABLED=true no_proxy='*'"));
    page.swap("http://10.0.0.1:7400", &dev.address).swap("aws ", format!("{} ", aws.display())).run(&home, "sync");
    film.expect_all(&home.capstan("get archive/films/film.mp4 -").run().stdout[..]);
}

#[test]
fn a_viewer_behind_nginx_keeps_a_lease() {
    let home = Sandbox::new();
    let ip = home.ip;
    let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=proxy";
    home.program("openssl").args(request).args("-keyout privkey.pem -out fullchain.pem").ok();
    let curl = "curl --insecure --noproxy '*'";
    let mut page = Page::open("operate/proxy.md");
    page.swap("/mnt/a", "a:256MiB").swap("https://media.example.com", format!("https://{ip}:8443"));
    page.swap("443 ssl", format!("{ip}:8443 ssl")).swap("/etc/ssl/media/", "").swap("curl", curl);
    for example in ["10.0.0.1", "10.0.0.2", "10.0.0.3"] {
        page.swap(example, ip);
    }
    let _up = page.serve(&home, "--gateway-url", &format!("--listen {ip}"));

    let folders = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|it| format!("{it}_temp_path temp;"));
    let http = format!("http {{ access_log off; {} {} }}", folders.concat(), page.take("upstream"));
    fs::write(home.path("nginx.conf"), format!("daemon off; master_process off; pid pid; events {{}} {http}")).unwrap();
    let _nginx = home.program("nginx").args("-e stderr -c nginx.conf -p").arg(home.path("")).spawn();
    wait_until("nginx listens", || TcpStream::connect((ip, 8443)).is_ok());

    let film = home.write("film.mp4", Data::new(48 * MIB));
    home.capstan("put film.mp4 media --bitrate 8Mbps").ok();
    assert!(page.run(&home, "--head").contains("Server: nginx"));

    // The viewer pauses at once. A proxy that buffered would fetch the whole film, and the lease would end.
    let viewer = shell(&home, &format!("exec {curl} --silent \"$(capstan url media/film.mp4)\"")).spawn();
    let is_playing = || home.capstan("status").json()["streams"]["active"] == 1;
    wait_until("the viewer is admitted", is_playing);
    std::thread::sleep(std::time::Duration::from_secs(4));
    assert!(is_playing());
    film.expect_all(viewer);
}
