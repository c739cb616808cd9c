//! GetObjectAttributes, which describes an object and its parts without its bytes.

use capstan_client::{Client, Object, internal::part_sizes};
use capstan_proto::names::excerpt;
use s3s::{S3Request, S3Result, dto, dto::*, s3_error};

use super::{
    checksums::{TYPE, with_checksums},
    description::STORAGE_CLASS,
    errors::translate,
    listing::limit,
    versions,
};

pub(super) async fn get_object_attributes(
    client: &Client,
    request: S3Request<GetObjectAttributesInput>,
) -> S3Result<GetObjectAttributesOutput> {
    let GetObjectAttributesInput { bucket, key, version_id, .. } = &request.input;
    let object = versions::open(client, bucket, key, version_id.as_deref()).await?;
    let info = object.info();
    let mut output = GetObjectAttributesOutput {
        version_id: versions::id_of(info),
        last_modified: Some(info.modified.into()),
        ..Default::default()
    };
    // Some libraries send one header with a list, and others a header for each name.
    for name in request.input.object_attributes.iter().flat_map(|names| names.as_str().split(',')) {
        match name.trim() {
            "ETag" => output.e_tag = Some(ETag::Strong(info.etag.clone())),
            "ObjectSize" => output.object_size = Some(info.size as i64),
            "StorageClass" => {
                let class = info.metadata.get(STORAGE_CLASS).map_or(StorageClass::STANDARD, String::as_str);
                output.storage_class = Some(class.to_owned().into());
            }
            "Checksum" => {
                let checksum_type = info.checksums.get(TYPE).cloned().map(Into::into);
                let mut checksums = info.checksums.clone();
                // Unlike in a header, a composite checksum does not end with the number of parts here.
                checksums.values_mut().for_each(|value| value.truncate(value.find('-').unwrap_or(value.len())));
                let checksum = with_checksums!(checksums, dto::Checksum { checksum_type, ..Default::default() });
                output.checksum = (!checksums.is_empty()).then_some(checksum);
            }
            "ObjectParts" if info.parts == 0 => {}
            "ObjectParts" => output.object_parts = Some(parts(&object, &request.input).await?),
            other => return Err(s3_error!(InvalidArgument, "{} is not an attribute of an object", excerpt(other))),
        }
    }
    Ok(output)
}

/// A page of the parts' sizes. They are numbered from 1 without gaps, as `partNumber` numbers them in a read.
async fn parts(object: &Object, input: &GetObjectAttributesInput) -> S3Result<GetObjectAttributesParts> {
    let sizes = part_sizes(object).await.map_err(translate)?;
    let (after, limit) = (input.part_number_marker.unwrap_or_default().max(0), limit(input.max_parts)?);
    let part =
        |(number, &size)| ObjectPart { part_number: Some(number), size: Some(size as i64), ..Default::default() };
    let parts: Vec<_> = (1..).zip(&sizes).skip(after as usize).take(limit as usize).map(part).collect();
    Ok(GetObjectAttributesParts {
        total_parts_count: Some(sizes.len() as i32),
        part_number_marker: Some(after),
        next_part_number_marker: parts.last().and_then(|last| last.part_number),
        max_parts: Some(limit as i32),
        is_truncated: Some(after as usize + parts.len() < sizes.len()),
        parts: Some(parts),
    })
}

/// Unlike everywhere else, S3 gives the ETag without quotes here. `s3s` always writes them.
pub(super) fn unquote_etag(response: &mut s3s::HttpResponse) {
    let document = response.body().bytes().unwrap_or_default();
    let document = String::from_utf8_lossy(&document).replace("<ETag>\"", "<ETag>").replace("\"</ETag>", "</ETag>");
    *response.body_mut() = document.into();
}
