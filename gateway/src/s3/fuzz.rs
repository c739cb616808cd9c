//! Fuzz targets: see docs/design/testing.md.

use std::collections::VecDeque;

use bytes::Bytes;
use capstan_fuzz::run;

use super::{acl, chunks::Chunks, description, validate};
use crate::{fuzz::head, target::Target};

#[test]
fn s3_requests() {
    let seeds = [
        "PUT /media/a\ncontent-length: 5\nx-amz-meta-title: é\ncontent-encoding: gzip, aws-chunked\nif-none-match: *\n\
         x-amz-acl: public-read\nx-amz-content-sha256: UNSIGNED-PAYLOAD\nauthorization: AWS4-HMAC-SHA256 \
         Credential=A/20260101/us-east-1/s3/aws4_request, \
         SignedHeaders=host;x-amz-acl;x-amz-content-sha256;x-amz-meta-title, Signature=00",
        "PUT /media/a?X-Amz-Signature=00&X-Amz-SignedHeaders=host&x-amz-acl=private&uploadId=1&partNumber=1\n\
         content-length: 9\nx-amz-decoded-content-length: 1",
        "GET /media/a?AWSAccessKeyId=A&Signature=B&Expires=1&response-content-type=a/b",
        "PUT /media/a\nauthorization: AWS A:B\ndate: Sat, 02 Jan 2027 12:00:00 +0000\nx-amz-tagging: a=b&c=%C3%A9",
        "POST /media?delete\ncontent-length: 9",
    ];
    run("s3_requests", &seeds, |bytes| {
        let Some(request) = head(bytes) else { return };
        super::is_spoken_by(&request);
        let _ = validate::check(
            &request,
            &Target { path: request.uri.path().into(), token: None, form: crate::target::Form::Stored },
        );
        let _ = acl::is_public(&request.headers, None);
        if let Ok(description) = description::without_lock("a", &request.headers) {
            description.check().unwrap();
        }
    });
}

#[test]
fn aws_chunks() {
    let seeds = ["3\r\nabc\r\n0\r\nx-amz-checksum-crc32:AAAAAA==\r\n\r\n", "2;chunk-signature=00\r\nab\r\n0;a\r\n\r\n"];
    run("aws_chunks", &seeds, |bytes| {
        let pass = |is_signed, piece_bytes| {
            let (mut chunks, mut output) = (Chunks::new(is_signed, 100), VecDeque::new());
            bytes
                .chunks(piece_bytes)
                .try_for_each(|piece| chunks.feed(Bytes::copy_from_slice(piece), &mut output))
                .ok()?;
            chunks.finish().ok().map(|()| output.into_iter().flatten().collect::<Vec<u8>>())
        };
        // How the network cuts a body makes no difference, and a signed one passes unchanged.
        assert_eq!(pass(false, 3).is_some(), pass(false, usize::MAX).is_some());
        assert_eq!(pass(true, 3), pass(true, usize::MAX));
        assert!(pass(true, 3).is_none_or(|output| output == bytes));
    });
}

#[test]
fn bucket_policies() {
    let seed = r#"{"Version": "2012-10-17", "Statement": [{"Effect": "Allow", "Principal": {"AWS": ["*"]},
        "Action": "s3:GetObject", "Resource": ["arn:aws:s3:::b/a/*", "arn:aws:s3:::b/*"]}]}"#;
    run("bucket_policies", &[seed], |bytes| {
        let document = String::from_utf8_lossy(bytes);
        let Ok(prefixes) = super::policy::public_prefixes(&document, "b") else { return };
        // The leader relies on this to bound them.
        assert!(prefixes.iter().map(|prefix| prefix.len() + 1).sum::<usize>() <= document.len());
        assert!(!prefixes.is_empty() && prefixes.iter().all(|prefix| !prefix.contains(['*', '?'])));
    });
}
