//! Compiles the schema into prost's types, the table of message types and the playground's JSON.

use heck::ToUpperCamelCase;
use protox::prost_reflect::prost_types::{DescriptorProto, field_descriptor_proto::Type};
use serde_json::{Map, Value, json};
use std::{error::Error, fs, path::Path};

pub fn generate(out: &Path) -> Result<(), Box<dyn Error>> {
    let mut compiler = protox::Compiler::new(["proto"])?;
    compiler.include_source_info(true).open_file("messages.proto")?;
    let descriptors = compiler.file_descriptor_set();
    let file = &descriptors.file[0];

    let (mut from_client, mut from_server, mut types) = (String::new(), String::new(), Vec::new());
    let (mut all, mut unanswered) = (String::new(), Vec::new());
    let locations = &file.source_code_info.as_ref().ok_or("the schema has no comments")?.location;
    for (value, index) in file.enum_type[0].value.iter().zip(0..).skip(1) {
        let name = value.name();
        // Descriptor path: enum_type (5), the first one, value (2), this one.
        let comment = locations.iter().find(|location| location.path == [5, 0, 2, index]);
        let comment = comment.map_or("", |comment| comment.leading_comments().trim());
        let sender = comment.split(':').next();
        let replies: Vec<_> = match comment.trim_end_matches('.').split_once(" Reply: ") {
            Some((_, "none")) => Vec::new(),
            Some((_, names)) => names.split(" or ").collect(),
            None if sender == Some("Server") => Vec::new(),
            None => {
                return Err(
                    format!("proto/messages.proto: the comment of {name} names no reply").into()
                );
            }
        };
        if let Some(unknown) = replies
            .iter()
            .find(|reply| file.enum_type[0].value.iter().all(|it| it.name() != **reply))
        {
            return Err(format!("proto/messages.proto: {name}'s reply {unknown} is no type").into());
        }
        if sender != Some("Server") && replies.is_empty() {
            unanswered.push(value.number());
        }
        let payload = (file.message_type.iter())
            .find(|message| message.name().eq_ignore_ascii_case(&name.replace('_', "")))
            .ok_or(format!("proto/messages.proto: {name} has no message of the same name"))?;
        let variant = name.to_upper_camel_case();
        all += &format!("{variant},");
        match sender {
            Some("Client") => from_client += &format!("{variant}: {},", layout(payload)?),
            // Errors travel only as `Error` values, which get fatality and redaction right.
            Some("Server") if name.ends_with("ERROR") => {}
            Some("Server" | "Both") => from_server += &format!("{variant},"),
            _ => {
                return Err(
                    format!("proto/messages.proto: the comment of {name} names no sender").into()
                );
            }
        }
        types.push(json!({ "name": name, "number": value.number(), "sender": sender, "payload": payload.name(), "replies": replies }));
    }
    let table = format!(
        "client_messages!({from_client});\nserver_messages!({from_server});\npayloads!({all});\n"
    );
    fs::write(out.join("message_table.rs"), table)?;
    fs::write(out.join("unanswered.rs"), format!("{unanswered:?}"))?;

    let mut messages = Map::new();
    for message in &file.message_type {
        let fields = message.field.iter().map(|field| {
            json!({
                "name": field.name(),
                "number": field.number(),
                "type": field.r#type().as_str_name().trim_start_matches("TYPE_").to_lowercase(),
                "message": field.type_name().rsplit('.').next(),
                "repeated": field.label().as_str_name() == "LABEL_REPEATED",
            })
        });
        messages.insert(message.name().into(), Value::from_iter(fields));
    }
    fs::write(
        out.join("schema.json"),
        json!({ "types": types, "messages": messages }).to_string(),
    )?;

    let mut prost = prost_build::Config::new();
    prost.bytes(["."]).enum_attribute(".", "#[non_exhaustive]");
    Ok(prost.compile_fds(descriptors)?)
}

/// The `Layout` by which a client's payload is checked without being decoded.
fn layout(payload: &DescriptorProto) -> Result<String, String> {
    let (mut text, mut bytes, mut conversation_id) = (0_u64, 0_u64, 0);
    for field in &payload.field {
        let Some(bit) = 1_u64.checked_shl(field.number() as u32) else {
            return Err(format!(
                "{}.{}: `Layout` holds field numbers below 64",
                payload.name(),
                field.name()
            ));
        };
        match field.r#type() {
            Type::String if field.name() == "conversation_id" => conversation_id = field.number(),
            Type::String => text |= bit,
            Type::Bytes => bytes |= bit,
            _ => {
                let (message, field) = (payload.name(), field.name());
                return Err(format!(
                    "{message}.{field}: `Layout` checks only string and bytes fields"
                ));
            }
        }
    }
    Ok(format!(
        "Layout {{ text: {text:#b}, bytes: {bytes:#b}, conversation_id: {conversation_id} }}"
    ))
}
