# The checksum of frames.py, eight bytes at a step.

cdef uint16_t CRC[8][256]


cdef void fill_crc_tables() noexcept:
    cdef int byte, row
    cdef uint16_t crc
    for byte in range(256):
        crc = byte << 8
        for row in range(8):
            for _ in range(8):
                crc = (crc << 1) ^ (0x1021 if crc & 0x8000 else 0)
            CRC[row][byte] = crc


fill_crc_tables()


cdef inline uint8_t lowered(uint8_t byte) noexcept:
    return byte - (byte in (10, 13, 17, 19))


cdef inline bint checksum_holds(const uint8_t* at, int size) noexcept:
    """Whether the two bytes after these are their checksum, in either order."""
    cdef const uint8_t* end = at + size
    cdef uint16_t crc = 0
    cdef uint8_t high, low
    while end - at >= 8:
        crc = (
            CRC[7][at[0] ^ crc >> 8] ^ CRC[6][at[1] ^ crc & 255] ^ CRC[5][at[2]] ^ CRC[4][at[3]]
            ^ CRC[3][at[4]] ^ CRC[2][at[5]] ^ CRC[1][at[6]] ^ CRC[0][at[7]]
        )
        at += 8
    while at < end:
        crc = (crc << 8) ^ CRC[0][at[0] ^ crc >> 8]
        at += 1
    high, low = lowered(crc >> 8), lowered(crc & 255)
    return (end[0] == high and end[1] == low) or (end[0] == low and end[1] == high)
