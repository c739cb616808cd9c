//! Runs the manual's pages that need the AWS CLI or rclone. `playback` runs the page on proxies.

use std::path::{Path, PathBuf};

use crate::harness::{Data, MIB, Page, Sandbox, Server, http, wait_until};

fn tool(name: &str) -> PathBuf {
    Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("python-tools").join("bin").join(name)
}

/// The variables that `capstan key create` has printed, for a shell to export.
fn variables(printed: &str) -> String {
    printed.lines().filter(|line| line.starts_with("AWS_")).collect::<Vec<_>>().join(" ")
}

#[test]
fn the_aws_cli_stores_a_folder() {
    let home = Sandbox::new();
    let dev = Server::start(&home, "dev --port 0");
    let film = home.write("films/film.mp4", Data::new(MIB));
    let aws = tool("aws");
    let mut page = Page::open("use/s3-clients.md");
    let keys = variables(&page.run(&home, "key create"));
    page.swap("export", format!("export {keys} AWS_EC2_METADATA_DISABLED=true no_proxy='*'"));
    page.swap("http://10.0.0.1:7400", &dev.address).swap("aws ", format!("{} ", aws.display())).run(&home, "sync");
    film.expect_all(&home.capstan("get archive/films/film.mp4 -").run().stdout[..]);
}

#[test]
fn an_application_limits_a_key_signs_a_form_and_publishes_what_ffmpeg_wrote() {
    let home = Sandbox::new();
    let dev = Server::start(&home, "dev --port 0");
    home.program("ffmpeg").args("-nostdin -loglevel error -f lavfi -i testsrc2 -t 1 -preset ultrafast film.mp4").ok();
    let keys = variables(&home.capstan("key create studio").ok());
    let environment =
        format!("env {keys} AWS_ENDPOINT_URL={} AWS_EC2_METADATA_DISABLED=true no_proxy='*'", dev.address);
    let mut page = Page::open("use/s3-applications.md");
    page.swap("aws s3", format!("{environment} {} s3", tool("aws").display()));
    page.swap("python3", format!("{environment} {}", tool("python").display()));
    page.run(&home, "mb");
    assert!(page.run(&home, "key create").contains(r#"only upload to site, under "cameras/1/""#));
    page.run(&home, "upload.html");
    assert!(String::from_utf8(home.read("upload.html")).unwrap().contains(r#"name="policy""#));
    page.run(&home, "ffmpeg");
    page.run(&home, "put-bucket-policy");
    let url = format!("{}/site/public/film.ts", dev.address);
    wait_until("the film is public", || http::get(&url, &[]).status == 200);
}

#[test]
fn a_link_and_a_key_open_a_folder_by_webdav() {
    let home = Sandbox::new();
    let dev = Server::start(&home, "dev --port 0");
    let film = home.write("pilot.mp4", Data::new(MIB));
    home.capstan("bucket create films").ok();
    home.capstan("put pilot.mp4 films/tv/").ok();
    home.capstan("url films/tv/pilot.mp4 --dav").fails(2, "needs a folder");
    assert_eq!(home.capstan("url films/tv --dav").json()["key_url"], format!("{}/_dav/films/tv/", dev.address));
    let mut page = Page::open("use/webdav.md");
    film.expect_all(http::get(&format!("{}pilot.mp4", page.run(&home, "--dav").trim()), &[]));
    let keys = variables(&page.run(&home, "key create"));
    page.swap("rclone ", format!("{} ", tool("rclone").display())).swap("http://10.0.0.1:7400", &dev.address);
    page.swap("rclone copy", format!("export {keys} no_proxy='*'; rclone copy")).run(&home, "rclone");
    film.expect_all(&home.read("tv/pilot.mp4")[..]);
}
