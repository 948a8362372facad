"""From a seed and an address to unrelated random bits."""

from hashlib import blake2b


def random_bits(count: int, purpose: str, *address: int) -> int:
    """`count` bits (whole bytes, up to 512) that depend on every part of the address."""
    message = " ".join([purpose, *map(str, address)]).encode()
    return int.from_bytes(blake2b(message, digest_size=count // 8).digest(), "little")
