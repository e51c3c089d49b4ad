"""A real etcd cluster on loopback, which takes only clients with its CA's certificate."""

import datetime
import ipaddress
import json
import ssl
import subprocess
import urllib.error
import urllib.request

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from tests.coordinator.rig import reserve_port
from tests.support import until

PEM = serialization.Encoding.PEM


def certify(folder, name, issuer=None, authority=False):
    """Writes NAME.pem and NAME.key. With no issuer it is a CA.

    Like many that are made by hand for etcd, it has no key usage and no key identifiers.
    """
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    # With logins on, etcd's gateway refuses a certificate that has a common name.
    subject = x509.Name([x509.NameAttribute(x509.NameOID.ORGANIZATION_NAME, name)])
    issuer_name, issuer_key = issuer or (subject, key)
    day = datetime.timedelta(days=1)
    builder = x509.CertificateBuilder(issuer_name, subject, key.public_key(), 1, now - day, now + day)
    names = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    builder = builder.add_extension(names, False)
    builder = builder.add_extension(x509.BasicConstraints(authority or issuer is None, None), True)
    (folder / f"{name}.pem").write_bytes(builder.sign(issuer_key, hashes.SHA256()).public_bytes(PEM))
    private = key.private_bytes(PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    (folder / f"{name}.key").write_bytes(private)
    return subject, key


class Cluster:
    def __init__(self, folder, size=3, **flags):
        self.folder, self.members, self.flags = folder, {}, flags
        authority = certify(folder, "ca")
        certify(folder, "member", certify(folder, "intermediate", authority, authority=True))
        with (folder / "member.pem").open("ab") as chain:
            chain.write((folder / "intermediate.pem").read_bytes())
        certify(folder, "client", authority)
        certify(folder, "other-ca")
        self._ports = [reserve_port() for _ in range(2 * size)]
        numbers = [holder.getsockname()[1] for holder in self._ports]
        self.urls = [f"https://127.0.0.1:{port}" for port in numbers[:size]]
        self._peers = [f"http://127.0.0.1:{port}" for port in numbers[size:]]
        context = ssl.create_default_context(cafile=folder / "ca.pem")
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        context.load_cert_chain(folder / "client.pem", folder / "client.key")
        handlers = urllib.request.HTTPSHandler(context=context), urllib.request.ProxyHandler({})
        self._opener = urllib.request.build_opener(*handlers)

    def section(self, prefix, **fields):
        files = {"ca": "ca.pem", "cert": "client.pem", "key": "client.key"}
        paths = {field: str(self.folder / name) for field, name in files.items()}
        return {"endpoints": self.urls, "prefix": prefix, **paths, **fields}

    def call(self, path, request, member=0, token=None):
        headers = {"Authorization": token} if token else {}
        post = urllib.request.Request(f"{self.urls[member]}/v3/{path}", json.dumps(request).encode(), headers)
        with self._opener.open(post, timeout=20) as response:
            return json.load(response)

    def start(self):
        """Starts the members that are not running, and waits until all serve."""
        self.launch()
        until(lambda: all(map(self._serves, self.members)), "etcd")

    def launch(self, enter=()):
        """Does not wait. `enter` is a command that puts each member in another network namespace."""
        for n in set(range(len(self.urls))) - self.members.keys():
            flags = {
                "name": f"m{n}",
                "data-dir": f"m{n}",
                "listen-client-urls": self.urls[n],
                "advertise-client-urls": self.urls[n],
                "listen-peer-urls": self._peers[n],
                "initial-advertise-peer-urls": self._peers[n],
                "initial-cluster": ",".join(f"m{m}={url}" for m, url in enumerate(self._peers)),
                "cert-file": "member.pem",
                "key-file": "member.key",
                "trusted-ca-file": "ca.pem",
                "client-cert-auth": "true",
                "bcrypt-cost": 4,
                **self.flags,
            }
            with (self.folder / f"m{n}.log").open("a") as log:
                argv = ["setpriv", "--pdeathsig=KILL", "etcd", *(f"--{k}={v}" for k, v in flags.items())]
                self.members[n] = subprocess.Popen([*enter, *argv], cwd=self.folder, stdout=log, stderr=log)

    def log_in(self):
        return self.call("auth/authenticate", {"name": "root", "password": "sesame"})["token"]

    def require_login(self):
        self.call("auth/user/add", {"name": "root", "password": "sesame"})
        self.call("auth/role/add", {"name": "root"})
        self.call("auth/user/grant", {"user": "root", "role": "root"})
        self.call("auth/enable", {})

    def restore_from_its_own_snapshot(self):
        """Of a single member. Its log then counts from the start again."""
        self.kill(0)
        (self.folder / "m0").rename(self.folder / "old")
        argv = ["etcdctl", "snapshot", "restore", "old/member/snap/db", "--skip-hash-check", "--data-dir=m0"]
        peer = [
            "--name=m0",
            f"--initial-cluster=m0={self._peers[0]}",
            f"--initial-advertise-peer-urls={self._peers[0]}",
        ]
        subprocess.run([*argv, *peer], cwd=self.folder, check=True, capture_output=True)
        self.start()

    def kill(self, member):
        process = self.members.pop(member)
        process.kill()
        process.wait()

    def close(self):
        for member in list(self.members):
            self.kill(member)
        for holder in self._ports:
            holder.close()

    def _serves(self, member):
        assert self.members[member].poll() is None, (self.folder / f"m{member}.log").read_text()[-2000:]
        try:
            return self.call("kv/range", {"key": "AA=="}, member)
        except urllib.error.HTTPError as error:
            return error.code < 500  # it wants a login, or has no gateway
        except OSError:
            return False
