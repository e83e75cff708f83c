"""Coordinated accounts, and the users most likely to be among them."""

from fastapi import APIRouter

router = APIRouter()
