// The few pieces of DNS wire format (RFC 1035 §4.1) that dns-packet lacks: it knows neither TSIG nor the class NONE,
// and does not tell where in a message a record starts.

export const TYPE = { SOA: 6, TXT: 16, TSIG: 250 } as const;
export const CLASS = { IN: 1, NONE: 254, ANY: 255 } as const;

export function uint(size: 2 | 4 | 6, value: number): Buffer {
  const bytes = Buffer.alloc(size);
  bytes.writeUIntBE(value, 0, size);
  return bytes;
}

export function withLength(data: Buffer): Buffer {
  return Buffer.concat([uint(2, data.length), data]);
}

/** A label, or one string of a TXT record. */
export function characterString(text: string): Buffer {
  return Buffer.concat([Buffer.of(Buffer.byteLength(text)), Buffer.from(text)]);
}

/** In lower case and uncompressed, as signatures need it. */
export function encodeName(name: string): Buffer {
  return Buffer.concat([...name.toLowerCase().split('.').filter(Boolean), ''].map(characterString));
}

export function encodeRecord(name: string, type: number, recordClass: number, ttl: number, data: Buffer): Buffer {
  return Buffer.concat([encodeName(name), uint(2, type), uint(2, recordClass), uint(4, ttl), withLength(data)]);
}

/** Reads a message from front to back. Going past its end throws a RangeError. */
export class Reader {
  readonly #message: Buffer;
  offset = 0;

  constructor(message: Buffer) {
    this.#message = message;
  }

  bytes(count: number): Buffer {
    this.offset += count;
    if (this.offset > this.#message.length) throw new RangeError('the DNS message is cut short');
    return this.#message.subarray(this.offset - count, this.offset);
  }

  uint(size: 1 | 2 | 6): number {
    return this.bytes(size).readUIntBE(0, size);
  }

  skipName(): void {
    for (let length = this.uint(1); length > 0; length = this.uint(1)) {
      const isPointer = length >= 0xc0;
      this.bytes(isPointer ? 1 : length);
      if (isPointer) return;
    }
  }
}
