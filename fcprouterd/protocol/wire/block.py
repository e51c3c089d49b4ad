"""One block of AES-256. native/block.c is its twin."""

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes


class Block:
    def __init__(self, key: bytes, encrypt: bool) -> None:
        cipher = Cipher(algorithms.AES(key), modes.ECB())
        self.transform = (cipher.encryptor() if encrypt else cipher.decryptor()).update
