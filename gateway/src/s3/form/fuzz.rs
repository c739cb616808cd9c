//! Fuzz targets: see docs/design/testing.md.

use std::time::SystemTime;

use base64_simd::STANDARD as BASE64;
use capstan_fuzz::run;

use super::{
    fields::Fields,
    parser::{Event, Parser},
    policy::Policy,
    success::Success,
};

/// A field's name, its file's name and its value.
type Field = (String, Option<String>, Vec<u8>);

/// The fields of a form that arrives in pieces of this length, if it is whole and valid.
fn parse(bytes: &[u8], piece_bytes: usize) -> Option<Vec<Field>> {
    let (mut parser, mut fields) = (Parser::new("multipart/form-data; boundary=\"b\"").unwrap(), Vec::<Field>::new());
    let mut pieces = bytes.chunks(piece_bytes);
    loop {
        match parser.next().ok()? {
            None => parser.feed(pieces.next()?),
            Some(Event::Field { name, file_name }) => fields.push((name, file_name, Vec::new())),
            Some(Event::Data(data)) => fields.last_mut().into_iter().for_each(|field| field.2.extend(&data)),
            Some(Event::End) => return Some(fields),
        }
    }
}

const FORM: &str = "--b\r\nContent-Disposition: form-data; name=Key\r\n\r\n${filename}\r\n--b \r\n\
    content-disposition: form-data; filename=\"C:\\a;name=\\\"b\"; name=\"file\"\r\n\r\n\r\n--\r\n-b\r\r\n--b--\r\n";

#[test]
fn a_form_is_whole_only_with_its_last_boundary() {
    let key = ("key".to_owned(), None, b"${filename}".to_vec());
    let file = ("file".to_owned(), Some("C:\\a;name=\"b".to_owned()), b"\r\n--\r\n-b\r".to_vec());
    assert_eq!(parse(FORM.as_bytes(), 1), Some(vec![key, file]));
    assert!((0..FORM.trim_end().len()).all(|length| parse(&FORM.as_bytes()[..length], 7).is_none()));
}

#[test]
fn upload_forms() {
    let others = "--b\r\nContent-Disposition: a; name=tagging\r\n\r\n<Tagging><TagSet><Tag><Key>a</Key></Tag></TagSet></Tagging>\
        \r\n--b\r\nContent-Disposition: a; name=redirect\r\n\r\nhttp://a/?b#c\r\n--b--";
    run("upload_forms", &[FORM, others], |bytes| {
        let _ = Parser::new(&String::from_utf8_lossy(bytes));
        // How the network cuts a body makes no difference.
        let fields = parse(bytes, usize::MAX);
        assert_eq!(fields, parse(bytes, 3));
        let values = fields.into_iter().flatten().map(|(name, _, value)| (name, value)).collect();
        if let Ok(fields) = Fields::new(values, "a/b") {
            let _ = (fields.headers(), Success::asked_by(&fields));
        }
    });
}

#[test]
fn form_policies() {
    let seed = r#"{"expiration": "2030-01-01T00:00:00.000Z", "conditions": [{"bucket": "b"},
        ["starts-with", "$key", "a/"], ["eq", "$acl", ""], ["content-length-range", 1, "9"]]}"#;
    run("form_policies", &[seed], |bytes| {
        let Ok(policy) = Policy::parse(&BASE64.encode_to_string(bytes)) else { return };
        assert!(!policy.lengths.is_empty());
        let _ = policy.check(&Fields([("key".into(), "a/b".into())].into()), "b", SystemTime::UNIX_EPOCH);
    });
}
