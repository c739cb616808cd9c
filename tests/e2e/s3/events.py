"""S3's notification calls, and the signed messages that a receiver on loopback gets over HTTPS."""

import base64
import hmac
import http.server
import json
import queue
import ssl
import threading
import time
from typing import Any

from rig import MIB, Case, capstan, client, fetch, new_key, noise, s3


class Receiver(http.server.HTTPServer):
    """Has the certificate `NAME.pem`. The coordinator trusts only `trusted.pem`."""

    def __init__(self, name: str) -> None:
        super().__init__(("127.0.0.1", 0), Handler)
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(f"{name}.pem", f"{name}.key")
        self.socket = context.wrap_socket(self.socket, server_side=True)
        self.url = f"https://127.0.0.1:{self.server_port}/new?from=capstan"
        self.messages: queue.Queue[tuple[Any, bytes]] = queue.Queue()
        threading.Thread(target=self.serve_forever, daemon=True).start()


class Handler(http.server.BaseHTTPRequestHandler):
    server: Receiver

    def do_POST(self) -> None:
        self.server.messages.put((self.headers, self.rfile.read(int(self.headers["Content-Length"]))))
        self.send_response(204 if self.path == "/new?from=capstan" else 404)
        self.end_headers()


class Events(Case):
    def subscribe(self, certificate: str = "trusted") -> None:
        self.receiver = Receiver(certificate)
        self.webhook = capstan("webhook", "set", self.bucket, "hook", self.receiver.url)

    def configure(self, configuration: dict[str, Any], caller: Any = s3) -> None:
        caller.put_bucket_notification_configuration(Bucket=self.bucket, NotificationConfiguration=configuration)

    def next_record(self) -> Any:
        headers, body = self.receiver.messages.get(timeout=60)
        key = base64.b64decode(self.webhook["secret"].removeprefix("whsec_"))
        signed = f"{headers['webhook-id']}.{headers['webhook-timestamp']}.".encode() + body
        self.assertEqual(
            headers["webhook-signature"], "v1," + base64.b64encode(hmac.digest(key, signed, "sha256")).decode()
        )
        (record,) = json.loads(body)["Records"]
        return record

    def next_event(self) -> tuple[str, str]:
        record = self.next_record()
        return record["eventName"], record["s3"]["object"]["key"]

    def test_each_operation_has_its_event(self) -> None:
        self.subscribe()
        etag = self.put("a b")["ETag"].strip('"')
        stored = self.next_record()["s3"]
        self.assertEqual(stored["bucket"]["name"], self.bucket)
        self.assertEqual([stored["object"][name] for name in ["key", "size", "eTag"]], ["a+b", 4, etag])
        self.refused("PreconditionFailed", self.put, "a b", IfNoneMatch="*")
        s3.copy_object(**self.at("c"), CopySource=self.at("a b"))
        upload = {**self.at("d"), "UploadId": s3.create_multipart_upload(**self.at("d"))["UploadId"]}
        part = s3.upload_part(**upload, PartNumber=1, Body=noise(MIB))
        s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": [{"PartNumber": 1, "ETag": part["ETag"]}]})
        s3.delete_objects(Bucket=self.bucket, Delete={"Objects": [{"Key": "absent"}, {"Key": "c"}]})
        expected = [
            ("ObjectCreated:Copy", "c"),
            ("ObjectCreated:CompleteMultipartUpload", "d"),
            ("ObjectRemoved:Delete", "c"),
        ]
        self.assertEqual([self.next_event() for _ in expected], expected)

    def test_versions_and_expiry_have_events_of_their_own(self) -> None:
        s3.put_bucket_versioning(Bucket=self.bucket, VersioningConfiguration={"Status": "Enabled"})
        self.subscribe()
        version = self.put()["VersionId"]
        self.assertEqual(self.next_record()["s3"]["object"]["versionId"], version)
        s3.delete_object(**self.at(), VersionId=s3.delete_object(**self.at())["VersionId"])
        capstan("bucket", "set", self.bucket, "--keep-for", "1s", "--trash", "1s")
        removed = ["ObjectRemoved:DeleteMarkerCreated", "ObjectRemoved:Delete", "ObjectCreated:Put"]
        for name in [*removed, "LifecycleExpiration:DeleteMarkerCreated", "LifecycleExpiration:Delete"]:
            self.assertEqual(self.next_event(), (name, "a"))

    def test_a_form_raises_post(self) -> None:
        self.subscribe()
        form = s3.generate_presigned_post(**self.at())
        part = '--b\r\nContent-Disposition: form-data; name="{}"\r\n\r\n{}\r\n'
        body = "".join(part.format(*field) for field in {**form["fields"], "file": "data"}.items()) + "--b--\r\n"
        self.assertEqual(
            fetch("POST", form["url"], {"Content-Type": "multipart/form-data; boundary=b"}, body).status, 204
        )
        self.assertEqual(self.next_event(), ("ObjectCreated:Post", "a"))

    def test_a_key_chooses_events_but_no_address(self) -> None:
        self.subscribe()
        filters = {"Key": {"FilterRules": [{"Name": "prefix", "Value": "in/"}, {"Name": "suffix", "Value": ".mp4"}]}}
        rule = {"Id": "films", "QueueArn": self.webhook["arn"], "Events": ["s3:ObjectRemoved:*"], "Filter": filters}
        self.configure({"QueueConfigurations": [rule]})
        for change in [
            {"QueueArn": self.receiver.url},
            {"QueueArn": self.webhook["arn"].replace(":hook:", ":other:")},
            {"Events": ["s3:ObjectRestore:Post"]},
        ]:
            self.refused("InvalidArgument", self.configure, {"QueueConfigurations": [{**rule, **change}]})
        self.refused("NotImplemented", self.configure, {"EventBridgeConfiguration": {}})
        self.refused("AccessDenied", self.configure, {}, client(new_key("--read-only")))
        self.assertEqual(s3.get_bucket_notification_configuration(Bucket=self.bucket)["QueueConfigurations"], [rule])
        for key in ["a.mp4", "in/a.txt", "in/a.mp4"]:
            self.put(key)
            s3.delete_object(**self.at(key))
        stored = self.next_record()["s3"]
        self.assertEqual((stored["configurationId"], stored["object"]["key"]), ("films", "in/a.mp4"))
        self.configure({})
        self.assertNotIn("QueueConfigurations", s3.get_bucket_notification_configuration(Bucket=self.bucket))

    def test_a_receiver_that_is_not_trusted_gets_nothing(self) -> None:
        self.subscribe("stranger")
        self.put()
        deadline = time.monotonic() + 60
        while not any("TLS failed" in str(it["trouble"]) for it in capstan("webhook", "ls")):
            self.assertLess(time.monotonic(), deadline)
            time.sleep(0.1)
        self.assertTrue(self.receiver.messages.empty())
