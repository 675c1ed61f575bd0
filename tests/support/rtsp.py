"""Just enough of an RTSP camera on loopback: H.264 over interleaved TCP, to one client."""

import io
import socket
import struct
import threading
from contextlib import suppress
from fractions import Fraction

import av

SDP = (
    "v=0\r\no=- 0 0 IN IP4 127.0.0.1\r\ns=cot\r\nt=0 0\r\n"
    "m=video 0 RTP/AVP 96\r\na=rtpmap:96 H264/90000\r\na=control:track\r\n"
)


class _Packets(io.RawIOBase):
    def __init__(self):
        self.sent = []

    def writable(self):
        return True

    def write(self, data):
        self.sent.append(bytes(data))
        return len(data)


def rtp_packets(frames):
    sink = _Packets()
    with av.open(sink, "w", format="rtp", options={"packetsize": "1400", "rtpflags": "skip_rtcp"}) as container:
        stream = container.add_stream(
            "libx264", rate=30, options={"crf": "8", "preset": "ultrafast", "tune": "zerolatency"}
        )
        stream.height, stream.width = frames[0].colour.shape[:2]
        stream.codec_context.time_base = Fraction(1, 90000)
        for frame in frames:
            picture = av.VideoFrame.from_ndarray(frame.colour, format="rgb24")
            picture.pts, picture.time_base = round(frame.t_s * 90000), Fraction(1, 90000)
            container.mux(stream.encode(picture))
    return sink.sent


def serve(frames):
    """Returns the URL. Everything is sent at once, so only the timestamps can give the right times."""
    packets, server = rtp_packets(frames), socket.create_server(("127.0.0.1", 0))

    def talk():
        with suppress(OSError), server, server.accept()[0] as line, line.makefile() as requests:
            while method := requests.readline().partition(" ")[0]:
                headers = dict(text.strip().split(": ", 1) for text in iter(requests.readline, "\n"))
                body = SDP if method == "DESCRIBE" else ""
                line.sendall(
                    f"RTSP/1.0 200 OK\r\nCSeq: {headers['CSeq']}\r\nSession: 1\r\n"
                    "Transport: RTP/AVP/TCP;unicast;interleaved=0-1\r\n"
                    f"Content-Length: {len(body)}\r\n\r\n{body}".encode()
                )
                if method == "PLAY":
                    line.sendall(b"".join(struct.pack(">cBH", b"$", 0, len(packet)) + packet for packet in packets))
                    line.shutdown(socket.SHUT_WR)

    threading.Thread(target=talk, daemon=True).start()
    return f"rtsp://127.0.0.1:{server.getsockname()[1]}/cot"
