"""geoopt's Lorentz model and Poincaré ball, solved on the hyperboloid of curvature −1.

A point there is its spatial part ``x``; its height is ``√(1 + ‖x‖²)``. Each has a standard frame,
boosted from the origin, and transport turns that frame in one plane.
"""

import geoopt
import torch
from torch import Tensor

from .._backends.torch.fista import Links
from .._backends.torch.reflections import reflect
from .._base import EPS, norm, pad, ratio, slots, take
from .base import Space
from .capabilities import Coordinates, Embedding, Format, Geometry, Refuse
from .curvature import Constant
from .foreign import Foreign
from .frames import Frames, Unrolled
from .stretched import Stretched


def _dot(u: Tensor, v: Tensor) -> Tensor:
    return torch.linalg.vecdot(u, v)[..., None]


def _height(x: Tensor) -> Tensor:
    return (1 + _dot(x, x)).sqrt()


def _unit(v: Tensor) -> Tensor:
    return ratio(v, norm(v)[..., None])


def _seen_from(x: Tensor, y: Tensor) -> Tensor:
    """``y``, after the boost that takes ``x`` to the origin. Close points keep their digits."""
    step, height = y - x, _height(x)
    along = _dot(x, step)
    rise = (2 * along + _dot(step, step)) / (height + _height(y))
    return step.addcmul(x, along / (1 + height) - rise)


def _log(x: Tensor, y: Tensor) -> Tensor:
    """In the standard frame at ``x``, as is the vector of `_exp`."""
    seen = _seen_from(x, y)
    length = norm(seen)[..., None]
    return seen * (ratio(length.asinh(), length) + (length == 0))


def _exp(x: Tensor, v: Tensor) -> Tensor:
    length = norm(v)[..., None]
    seen = v * (ratio(length.sinh(), length) + (length == 0))
    return seen + x * (_dot(x, seen) / (1 + _height(x)) + length.cosh())


def _to_velocity(x: Tensor, v: Tensor) -> Tensor:
    """From the standard frame. The map is symmetric, so it also takes gradients to that frame."""
    return v + x * (_dot(x, v) / (1 + _height(x)))


def _to_frame(x: Tensor, u: Tensor) -> Tensor:
    height = _height(x)
    return u - x * (_dot(x, u) / (height * (1 + height)))


def _mirrors(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """Transport from the standard frame at ``x`` to that at ``y`` reflects in these, in turn."""
    leaving, arriving = _unit(_seen_from(x, y)), -_unit(_seen_from(y, x))
    return leaving, _unit(leaving + arriving)


def _transport(x: Tensor, y: Tensor, v: Tensor) -> Tensor:
    for mirror in _mirrors(x, y):
        v = v - 2 * _dot(v, mirror) * mirror
    return v


def _drag(jump: Tensor) -> Tensor:
    return (norm(jump) / 2).tanh() * (1 - 1 / jump.shape[-1])


def _centroid(y: Tensor, weight: Tensor) -> Tensor:
    """``(B, 1, d)``: the point in the direction of the points' average."""
    total = (weight[..., None] * y).sum(1, keepdim=True)
    height = (weight[..., None] * _height(y)).sum(1, keepdim=True)
    return total / (height**2 - _dot(total, total)).clamp(min=1).sqrt()


class HyperboloidFrames(Frames):
    """A frame is a segment's point, and the two mirrors that lead to the next."""

    def sketch(self, data: Tensor) -> Tensor:
        return _log(self._base(data), data)

    def lift(self, vectors: Tensor, nearby: Tensor, data: Tensor) -> Tensor:
        return _exp(self._base(data), vectors)

    def _base(self, data: Tensor) -> Tensor:
        return _centroid(data, torch.full_like(data[..., 0], 1 / data.shape[1]))

    def logs(self, anchor: Tensor, segment: Tensor, data: Tensor) -> tuple[Tensor, Tensor]:
        residual = _log(take(anchor, segment), data)
        # The Hessian is 1 along the residual, and about √(1 + 0.8 θ²) across it.
        across, d = (1 + 0.8 * _dot(residual, residual)[..., 0]).sqrt(), data.shape[-1]
        return residual, (1 + (d - 1) * across) / d

    def exp(self, anchor: Tensor, move: Tensor) -> Tensor:
        return _exp(anchor, move)

    def link(self, tail: Tensor, head: Tensor) -> Links:
        jump = _log(tail, head)
        return Links.of(jump, mirrors=torch.stack(_mirrors(head, tail), 2), drag=_drag(jump))

    def unroll(self, anchor: Tensor, segment: Tensor, data: Tensor) -> Unrolled:
        start, stop = anchor[:, :-1], anchor[:, 1:]
        frame = torch.stack([anchor, *(pad(mirror, 0, 1) for mirror in _mirrors(start, stop))], 2)
        jump, (residual, stiffness) = _log(start, stop), self.logs(anchor, segment, data)
        drag = _drag(jump)
        jump, residual = _turn(frame, slots(jump), jump), _turn(frame, segment, residual)
        return Unrolled(frame, jump, residual, stiffness, drag)

    def advance(self, frame: Tensor, origin: Tensor, move: Tensor) -> Tensor:
        return _exp(take(frame[:, :, 0], origin), _turn(frame, origin, move, back=True))

    def receive(self, frame: Tensor, gradient: Tensor) -> Tensor:
        return _turn(frame, slots(frame), _to_velocity(frame[:, :, 0], gradient))

    def curvature(self, frame: Tensor, index: Tensor, r: Tensor) -> Constant:
        def carry(v: Tensor) -> Tensor:
            x = take(frame[:, :, 0], index)
            y = _exp(x, _turn(frame, index, r, back=True))
            return _to_frame(y, _transport(x, y, _turn(frame, index, v, back=True)))

        return Constant(r, -1.0, carry)


def _turn(frame: Tensor, index: Tensor, v: Tensor, back: bool = False) -> Tensor:
    """From the standard frames at ``index`` to the one that is carried along, or ``back``."""
    return reflect(v, 2 * index, frame[:, :-1, 1:].flatten(1, 2), back)


def _logs_near_the_mean(y: Tensor, weight: Tensor) -> Tensor:
    base = _centroid(y, weight)
    for _ in range(2):  # The centroid is not the Fréchet mean, which a change of spread keeps.
        logs = _log(base, y)
        stiffness = (weight * (1 + _dot(logs, logs)[..., 0] / 3)).sum(1)[:, None, None]
        base = _exp(base, (weight[..., None] * logs).sum(1, keepdim=True) / stiffness)
    return _log(base, y)


class Hyperboloid(Space):
    name, ndim = "Hyperboloid", 1
    _geometry = Geometry(HyperboloidFrames(), hadamard=True)
    _coordinates = Coordinates(_logs_near_the_mean)

    def dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        return self._keep(norm(_seen_from(x, y)).asinh(), keepdim)

    def geodesic(self, x: Tensor, y: Tensor, s: Tensor | float) -> Tensor:
        return _exp(x, self._per_point(s, x) * _log(x, y))

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        return _exp(x, _to_frame(x, u))

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        return _to_velocity(x, _log(x, y))

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return _to_velocity(y, _transport(x, y, _to_frame(x, v)))

    def inner(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        product = _dot(_to_frame(x, u), _to_frame(x, u if v is None else v))
        return product if keepdim else product[..., 0]

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return _to_velocity(x, _to_velocity(x, u))


_HYPERBOLOID = Hyperboloid()


class Hyperbolic(Foreign):
    """Velocities are geoopt's. Distances and geodesics are ours, which resolve close points."""

    @staticmethod
    def suits(manifold: geoopt.Manifold) -> bool:
        # Exact types: a subclass may have changed the metric.
        if type(manifold) is geoopt.Lorentz:
            return bool(manifold.k.numel() == 1)
        is_ball = type(manifold) in (geoopt.PoincareBall, geoopt.PoincareBallExact)
        return is_ball and manifold.c.numel() == 1 and bool(manifold.c > 0)

    def dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        distance = _HYPERBOLOID.dist(self._embed(x), self._embed(y), keepdim=keepdim)
        return self._radius(x) * distance

    def geodesic(self, x: Tensor, y: Tensor, s: Tensor | float) -> Tensor:
        return self._restore(_HYPERBOLOID.geodesic(self._embed(x), self._embed(y), s), ())

    @property
    def _is_ball(self) -> bool:
        return not isinstance(self.manifold, geoopt.Lorentz)

    def _radius(self, like: Tensor | None = None) -> Tensor:
        """``1 / √(−curvature)``, by default in float64 on the host, which suits any device."""
        value = (self.manifold.c if self._is_ball else self.manifold.k).reshape(())
        value = value.cpu().double() ** (-0.5 if self._is_ball else 0.5)
        return value if like is None else value.to(like.dtype).to(like.device)

    @property
    def _format(self) -> Format:
        return super()._format._replace(picture="hyperbolic", portable=True)

    @property
    def _embedding(self) -> Embedding:
        model = Stretched(_HYPERBOLOID, self._radius(), self._geometry.learnable)
        model.name = self.name
        return Embedding(model, self._embed, self._restore, pull=self._pull)

    def _embed(self, x: Tensor) -> Tensor:
        x = x / self._radius(x)
        return 2 * x / (1 - _dot(x, x)) if self._is_ball else x[..., 1:]

    def _restore(self, x: Tensor, shape: tuple[int, ...]) -> Tensor:
        point = x / (1 + _height(x)) if self._is_ball else torch.cat([_height(x), x], -1)
        return self._radius(x) * point

    def _pull(self, point: Tensor, v: Tensor) -> Tensor:
        """The differential of `_restore`."""
        x = self._embed(point)
        height = _height(x)
        rise = _dot(x, v) / height
        if self._is_ball:
            return self._radius(x) * (v - x * rise / (1 + height)) / (1 + height)
        return self._radius(x) * torch.cat([rise, v], -1)

    def _validate(self, y: Tensor, eps: float, refuse: Refuse) -> tuple[Tensor, Tensor]:
        radius, x = self._radius(y).detach(), y.detach()
        if self._is_ball:
            refuse(
                norm(x) >= radius,
                lambda point: self._explain(f"its length is not below {radius:.6g}"),
            )
        else:
            height = radius * _height(x[..., 1:] / radius)[..., 0]
            off = (x[..., 0] - height).abs() > max(eps**0.5, 1e-5) * height
            refuse(off, lambda point: self._explain("its first coordinate must be √(k + ‖rest‖²)"))
            y = self._restore(self._embed(y), ())
        # Far from the origin, coordinates cancel in every operation.
        return y, 8 * EPS * radius * _height(self._embed(x).detach())[..., 0] ** 2

    def _explain(self, cause: str) -> str:
        return (
            f"is not a point of {self!r}: {cause}. If it is only near one, apply the manifold's "
            "projx; if it is a tangent vector, its expmap0."
        )
