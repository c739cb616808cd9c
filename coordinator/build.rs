//! Generates the stored records from `proto/capstan/stored`, with a compiler written in Rust, so no `protoc` is needed.

use std::{env, error::Error, fs, path::PathBuf};

use prost::Message;
use prost_types::field_descriptor_proto::{Label, Type};

fn main() -> Result<(), Box<dyn Error>> {
    // Some stored records embed messages of the public API.
    println!("cargo:rerun-if-changed=proto\ncargo:rerun-if-changed=../proto/capstan");
    let files = ["records", "commands", "events", "lifecycle", "raft", "recordings"]
        .map(|name| format!("capstan/stored/{name}.proto"));
    let mut descriptors = protox::compile(files, ["proto", "../proto"])?;

    // The stored formats omit a scalar that is 0, as proto3 does, but write most nested messages even when they are
    // empty, as proto2's `required` does. No one syntax says both, so the label is set here. A field that is marked
    // `optional` has a `oneof_index`, like the members of a real oneof, and is left alone.
    let stored = descriptors.file.iter_mut().filter(|file| file.package().starts_with("capstan.stored."));
    for field in stored.flat_map(|file| &mut file.message_type).flat_map(|message| &mut message.field) {
        if field.r#type() == Type::Message && field.label() == Label::Optional && field.oneof_index.is_none() {
            field.set_label(Label::Required);
        }
    }
    fs::write(PathBuf::from(env::var("OUT_DIR")?).join("descriptors.bin"), descriptors.encode_to_vec())?;
    prost_build::Config::new()
        .extern_path(".capstan.v1", "::capstan_proto::v1")
        // Sorted maps make every coordinator encode a record to the same bytes.
        .btree_map(["."])
        // An index would otherwise make every command as large as itself.
        .boxed(".capstan.stored.commands.Indexed.index")
        .skip_debug([".capstan.stored.records.AccessKey"])
        .type_attribute(".capstan.stored.records.Mark", "#[derive(PartialOrd, Ord)]")
        .compile_fds(descriptors)?;
    Ok(())
}
